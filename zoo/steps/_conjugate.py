"""Exact draws from a normal or inverse-gamma conditional law."""

from collections.abc import Callable

import numpy as np
import pymc as pm

from zoo.steps._base import Step, Variables
from zoo.steps._target import Density, State

type Line = Callable[[float], float]


class NotConjugate(ValueError):
    """The prior or the likelihood has the wrong form."""


class Conjugate(Step):
    """A Gibbs draw of one number whose conditional law is normal, or inverse gamma for its square.

    That is so for `mu` or `intercept` with a normal prior and normal shocks, and for `error_scale`
    or `vix_scale` with ``Prior("InverseGamma", ..., squared=True)`` and normal errors. The law's
    coefficients are read off the model's own density, so they follow any change to it.

    Raises
    ------
    ValueError
        If the conditional law has neither form.
    """

    name = "conjugate"

    def __init__(self, var: Variables, model: pm.Model | None = None) -> None:
        super().__init__(var, model)
        if len(self.vars) > 1 or self.vars[0].ndim:
            raise NotConjugate("A conjugate step takes one scalar")
        state = self._target.start()
        with np.errstate(all="ignore"):
            found = [
                x for x in (False, True) if has_form(along(self._logp, state, self._names[0]), x)
            ]
        if not found:
            raise NotConjugate(
                f"Given the rest, {self._names[0]} is neither normal nor the root of an inverse "
                "gamma. Change its prior, or use Tailored."
            )
        self._is_scale = found[0]

    def _move(self, state: State) -> tuple[State, dict[str, float]]:
        (name,) = self._names
        line, x = along(self._logp, state, name), float(state[name])
        value = draw(line, x, self._is_scale, self.rng)
        return state | {name: np.array(value)}, {"accepted": 1.0}


def along(logp: Density, state: State, name: str) -> Line:
    """A density as a function of one number."""
    return lambda x: logp(state | {name: np.array(x, dtype=float)})


def _features(x: np.ndarray, is_scale: bool) -> np.ndarray:
    return np.transpose([x**0, np.log(x), x**-2] if is_scale else [x**0, x, x**2])


def _coefficients(line: Line, points: np.ndarray, is_scale: bool) -> np.ndarray:
    return np.linalg.solve(_features(points, is_scale), [line(x) for x in points])


def has_form(line: Line, is_scale: bool) -> bool:
    """Whether a log density is quadratic, or else ``a log x + b / x^2``, near and far."""
    checks = np.array([1e-4, 0.02, 0.7, 50, 1e4] if is_scale else [-1e4, -3, 0.01, 0.4, 50, 1e4])
    found = _coefficients(line, np.array([0.01, 0.1, 1.0] if is_scale else [-1.0, 0, 1]), is_scale)
    expected = _features(checks, is_scale) @ found
    is_proper = found[2] < 0 and (not is_scale or found[1] < -1)
    return bool(is_proper and np.allclose([line(x) for x in checks], expected, 1e-6, 1e-5))


def draw(line: Line, near: float, is_scale: bool, rng: np.random.Generator) -> float:
    """From a density for which `has_form` holds."""
    points = near * np.array([0.5, 1, 2]) if is_scale else near + np.array([-1.0, 0, 1])
    _, first, second = _coefficients(line, points, is_scale)
    if is_scale:
        return np.sqrt(-second / rng.gamma(-(first + 1) / 2))
    return rng.normal(-first / (2 * second), (-2 * second) ** -0.5)
