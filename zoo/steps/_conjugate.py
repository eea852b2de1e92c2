"""Exact draws from a normal or inverse-gamma conditional law."""

from collections.abc import Callable
from math import log

import numpy as np
import pymc as pm

from zoo.steps._base import Moved, Step, Variables, replaced
from zoo.steps._target import Density, State, Target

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
        target = self._target
        self._position = target.layout.slices[self._names[0]].start
        logp = target.interpreted_logp(target.touched(self._names))
        lines = [along(logp, state, self._position) for state in _trial_states(target)]
        with np.errstate(all="ignore"):
            lines = lines[:1] + [line for line in lines[1:] if np.isfinite(line(0.1))]
            forms = [x for x in (False, True) if all(has_form(line, x) for line in lines)]
        if not forms:
            raise NotConjugate(
                f"Given the rest, {self._names[0]} is neither normal nor the root of an inverse "
                "gamma. Change its prior, or use Tailored."
            )
        self._is_scale = forms[0]

    def _move(self, state: State) -> Moved:
        line = along(self._logp, state, self._position)
        value = draw(line, state.item(self._position), self._is_scale, self.rng)
        return replaced(state, self._position, value), {"accepted": 1.0}


def _trial_states(target: Target) -> list[State]:
    """The start, and others with its zeros moved, since a zero hides what it multiplies."""
    start = target.start()
    return [start, *(np.where(start == 0, nudge, start) for nudge in (0.01, 1.0))]


def along(logp: Density, state: State, position: int) -> Line:
    """A density as a function of one number."""
    return lambda x: logp(replaced(state, position, x))


def _coefficients(line: Line, near: float, is_scale: bool) -> tuple[float, float]:
    """Those of ``x`` and ``x^2``, or else of ``log x`` and ``x^-2``, from three points."""
    if is_scale:
        low, middle, high = line(near / 2), line(near), line(2 * near)
        second = (low - 2 * middle + high) / 2.25
        return (high - middle + 0.75 * second) / log(2), second * near**2
    low, middle, high = line(near - 1), line(near), line(near + 1)
    second = (low - 2 * middle + high) / 2
    return (high - low) / 2 - 2 * second * near, second


def has_form(line: Line, is_scale: bool) -> bool:
    """Whether a log density is quadratic, or else ``a log x + b / x^2``, near and far."""
    near, checks = 0.0, [-1e4, -3, 0.01, 0.4, 50, 1e4]
    if is_scale:
        near, checks = 0.1, [1e-4, 0.02, 0.7, 50, 1e4]
    first, second = _coefficients(line, near, is_scale)

    def form(x: float) -> float:
        return first * log(x) + second / x**2 if is_scale else first * x + second * x**2

    expected = [line(near) + form(x) - form(near) for x in checks]
    is_proper = -np.inf < second < 0 and (not is_scale or first < -1)
    return bool(is_proper and np.allclose([line(x) for x in checks], expected, 1e-6, 1e-5))


def draw(line: Line, near: float, is_scale: bool, rng: np.random.Generator) -> float:
    """From a density for which `has_form` holds."""
    first, second = _coefficients(line, near, is_scale)
    if is_scale:
        return np.sqrt(-second / rng.gamma(-(first + 1) / 2))
    return -first / (2 * second) + (-2 * second) ** -0.5 * rng.standard_normal()
