"""The pilot fit: a Laplace approximation that sets the model's changes of variables.

It maximises the model's own transformed density. There the smoother's Jacobian integrates the path
out, so the optimum is the parameters' marginal mode rather than the useless joint one. Every
setting gives an exact change of variables, but the chains start in the mode that is found here.

The parameters are one vector y: the coordinates of those that get whitened, then the transformed
values of any hierarchical priors.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize import least_squares, nnls

from zoo.models._coordinates import unbent
from zoo.models._evaluate import Tensor, flatten, interpreted
from zoo.models._linearise import Pathless
from zoo.models._parameters import Parameters
from zoo.models._warp import fit_warp

_ROUNDS = 12
_STEPS = 12  # of quasi-Newton search, before the path is linearised anew
_SPAN = np.arange(-3.0, 3.0)  # standard deviations of a speed, whose left tail is the longer


class Functions(NamedTuple):
    """Functions of the transformed variables. `values` does not need the last, the path."""

    density: Callable[..., list[np.ndarray]]
    """The log density, and its gradient in each variable."""
    path: Callable[..., list[np.ndarray]]
    values: Callable[..., list[np.ndarray]]
    """The free parameters as one vector."""


type Evaluator = Callable[[pm.Model, list[Tensor], list[str]], Functions]


def interpret(model: pm.Model, inputs: list[Tensor], free: list[str]) -> Functions:
    """The `Functions` of these inputs, without compiling."""
    logp = model.logp()
    v, *values = model.replace_rvs_by_values([model[name] for name in ("v", *free)])
    return Functions(
        interpreted(inputs, [logp, *pt.grad(logp, inputs, disconnected_inputs="ignore")]),
        interpreted(inputs, [v]),
        interpreted(inputs[:-1], [flatten(values)]),
    )


class Pilot:
    """Call `run` once the model is complete."""

    def __init__(
        self, model: pm.Model, parameters: Parameters, lineariser: Pathless, evaluator: Evaluator
    ) -> None:
        self.model, self.parameters, self.lineariser = model, parameters, lineariser
        whitened = [model[each.parameter.name] for each in parameters.whitened]
        self.others = [rv for rv in model.free_RVs if rv not in [*whitened, model["v"]]]
        self.shapes: list[tuple[int, ...]] = [
            (each.parameter.size,) * bool(each.parameter.labels) for each in parameters.whitened
        ]
        self._owners = [each for each in parameters.whitened for _ in range(each.parameter.size)]
        self.count = len(self._owners)
        inputs = [model.rvs_to_values[rv] for rv in [*whitened, *self.others]]
        inputs.append(model.rvs_to_values.get(model["v"], pt.dvector()))
        self._free = [each.parameter.name for each in parameters.free]
        lineariser.clear(np.full(len(model.coords["date"]), 0.04))
        self._density, self._path, self._values = evaluator(model, inputs, self._free)

    def run(self, v: np.ndarray, near: Mapping[str, Any] | None = None) -> None:
        """Fit, and store the result in the transforms.

        The search starts from the variances v, and from the parameters `near` if they suit.
        """
        self.parameters.whiten(np.zeros(self.count), np.eye(self.count))
        # At z = 0 the path is smoother than any real one. That bias can make a false optimum, such
        # as rho = -1. So the density is averaged over a typical z and its mirror.
        noise, count = np.random.default_rng(0).choice([-1.0, 1.0], len(v)), self.count
        self._offsets = [noise, -noise]
        with np.errstate(all="ignore"):
            y, precision = self._search(self._start(v, near or {}), v)
            if any(each.cuts_ridge for each in self._owners):
                centre, root = self._without_walls(y, 0 * v)
            else:
                centre, root = y[:count], _inverse_root(precision[:count, :count])
            self._trace(centre, root, np.r_[np.zeros(count), y[count:]], 0 * v)

    def _without_walls(self, y: np.ndarray, zero: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and root around y, as they would be if no wall cut a ridge."""
        count, whitened = self.count, self.parameters.whitened
        kept = [x in whitened for x in self.parameters.free for _ in range(x.parameter.size)]
        plain = self.lineariser.coordinates(self._parameters(y))[2][kept]
        cuts = np.array([each.cuts_ridge for each in self._owners])
        centre, origin = np.where(cuts, plain, y[:count]), np.r_[np.zeros(count), y[count:]]
        # Walls are as narrow as the root, so under a tiny one they are out of sight.
        unit = np.where(cuts, 1e-7, 1.0)
        self.parameters.whiten(centre, np.diag(unit), unbent(count))
        precision = self._precision(origin, zero, np.r_[unit, np.ones(len(y) - count)])
        root = _inverse_root(precision[:count, :count] + np.eye(count) / 100)
        slope = self._evaluate(origin, zero)[1][:count] / unit
        return centre + root @ (cuts * (root.T @ slope)), root

    def _trace(
        self, centre: np.ndarray, root: np.ndarray, origin: np.ndarray, zero: np.ndarray
    ) -> None:
        """Whiten, undo any funnel, and warp the coordinates that need it to their densities."""

        def along(axis: np.ndarray, x: float) -> float:
            return self._evaluate(origin + x * axis, zero)[0]

        def precision(i: int, at: np.ndarray) -> float:
            low, high = (self._evaluate(at + x * axes[i], zero)[1][i] for x in (-0.5, 0.5))
            return low - high

        bends, axes = unbent(self.count), np.eye(len(origin))
        self.parameters.whiten(centre, root, bends)
        for i, each in enumerate(self._owners):
            if (j := each.speed_among(self.parameters.whitened)) is not None:
                found = [precision(i, origin + x * axes[j]) for x in _SPAN]
                bends[:2, i] = _fit_funnel(np.exp(_SPAN * root[j, j]), np.array(found))
                self.parameters.whiten(centre, root, bends)
        for i, each in enumerate(self._owners):
            if each.parameter.name in self.parameters.warped:
                bends[2:, i] = fit_warp(partial(along, axes[i]))
                self.parameters.whiten(centre, root, bends)

    def _search(self, y: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest mode and the precision there. The path is left linearised at it."""
        zero, reach, last_step = 0 * v, 1.0, 0 * y
        for turn in range(_ROUNDS):
            self.lineariser.linearise(self._parameters(y), v)
            # The rough path is settled first: its faults would send the parameters astray.
            precision = self._precision(y, zero) if turn else np.diag(np.full(len(y), 1e12))
            root = _inverse_root(precision + np.eye(len(y)) / 100)
            _, y_slope, z_slope = self._evaluate(y, zero)
            settled = np.linalg.norm(root.T @ y_slope) < 0.5 and np.linalg.norm(z_slope) < 1
            if (turn and settled) or turn == _ROUNDS - 1:
                break
            step, z = self._climb(y, root, zero)
            # A step that undoes the last shows that they outrun the linearisation.
            reach *= 0.6 if turn > 2 and np.sum(last_step * (precision @ step)) < 0 else 1.0
            y, last_step = y + reach * step, step
            v = self._path(*self._split(y), reach * z)[0]
        return y, precision

    def _start(self, v: np.ndarray, near: Mapping[str, Any]) -> np.ndarray:
        """Near the priors' typical values, but with the path's level and a usual size of shock."""
        free, others = self.parameters.free, []
        self.lineariser.clear(v)
        if self.others:
            with np.errstate(all="ignore"):
                point = self.model.initial_point(0)
            others = [point[self.model.rvs_to_values[rv].name] for rv in self.others]
            self.shapes[len(self.parameters.whitened) :] = [x.shape for x in others]
        centre = np.concatenate([np.zeros(self.count), *(x.ravel() for x in others)])
        if not len(centre):
            return centre
        sizes = [each.parameter.size for each in free]
        if not self.others and sizes == [np.size(near.get(name, [])) for name in self._free]:
            known = self.lineariser.coordinates(np.hstack([near[name] for name in self._free]))[0]
            if np.isfinite(known).all():
                return known
        whitened = np.repeat([each in self.parameters.whitened for each in free], sizes)
        typical = np.repeat([each.typical for each in free], sizes)
        walled, _, plain = self.lineariser.coordinates(
            np.where(whitened, typical, self._parameters(centre))
        )
        centre[: self.count] = np.where(np.isfinite(walled), walled, plain)[whitened]
        if (motion := self.lineariser.motion) is None:
            return centre
        unshifted, levels = (
            self.lineariser.coordinates(self._parameters(centre))[1],
            v.mean() * np.array([1, 2]),
        )

        def misfit(y: np.ndarray) -> np.ndarray:
            values = self._parameters(y)
            drift, diffusion = np.array(motion(levels, values)) / levels
            drift -= diffusion**2 / 2  # of log v
            off_level = np.arcsinh(drift[0] / (abs(drift[1] - drift[0]) + 1e-12))
            moved = self.lineariser.coordinates(values)[1] - unshifted
            return np.r_[moved, 5 * off_level, 3 * np.log(diffusion[0] / 2.5)]

        if not np.isfinite(misfit(centre)).all():
            return centre
        return least_squares(misfit, centre, max_nfev=15).x

    def _split(self, y: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes], dtype=int)
        return [x.reshape(shape) for x, shape in zip(np.split(y, ends), self.shapes, strict=False)]

    def _parameters(self, y: np.ndarray) -> np.ndarray:
        return self._values(*self._split(y))[0]

    def _evaluate(self, y: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density, and its gradients in y and in z."""
        results = [self._density(*self._split(y), z + offset) for offset in self._offsets]
        logp, *slopes, z_slope = (np.mean(each, axis=0) for each in zip(*results, strict=True))
        return float(logp), np.concatenate([[], *(x.ravel() for x in slopes)]), z_slope

    def _precision(
        self, y: np.ndarray, zero: np.ndarray, units: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The curvature in ``units * y``, made positive definite."""
        slope, steps = self._evaluate(y, zero)[1], 1e-4 * np.eye(len(y)) / units
        rows = [slope - self._evaluate(y + step, zero)[1] for step in steps]
        hessian = np.reshape(rows, (len(y), len(y))) / 1e-4 / units
        if not np.isfinite(hessian).all():
            return np.eye(len(y))
        scale = np.outer(*[np.sqrt(np.abs(np.diag(hessian)) + 1e-12)] * 2)
        size, axes = np.linalg.eigh((hessian + hessian.T) / 2 / scale)
        return scale * (axes * np.maximum(np.abs(size), 1e-6) @ axes.T)

    def _climb(self, y: np.ndarray, root: np.ndarray, zero: np.ndarray) -> tuple[np.ndarray, ...]:
        """A step in y and a better z, found where both are about standard normal."""
        count = len(y)

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            logp, y_slope, z_slope = self._evaluate(y + root @ point[:count], point[count:])
            return logp, np.concatenate([root.T @ y_slope, z_slope])

        best = _maximise(objective, np.concatenate([0 * y, zero]))
        return root @ best[:count], best[count:]


def _fit_funnel(speed: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """b and c such that the precision is about in proportion to ``1 - b - c + b s + c s^2``."""
    if not ((precision > 0) & np.isfinite(precision + speed**2)).all():
        return np.zeros(2)
    shares = nnls(speed[:, None] ** np.arange(3) / precision[:, None], np.ones(len(speed)))[0]
    return 0.99 * shares[1:] / shares.sum()


def _inverse_root(precision: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of the covariance."""
    return np.linalg.inv(np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1]).T


def _maximise(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], point: np.ndarray
) -> np.ndarray:
    """BFGS from a unit curvature. Unlike SciPy's, its line search backs away from NaN."""
    value, slope = objective(point)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_STEPS):
        direction, shares = slope.copy(), []
        for step, change in reversed(history):
            shares.append(step @ direction / (step @ change))
            direction -= shares[-1] * change
        for step, change in history:
            direction += (shares.pop() - change @ direction / (step @ change)) * step
        if not direction @ slope > 0.02:
            break
        for length in 0.3 ** np.arange(12):
            step = length * direction
            new_value, new_slope = objective(point + step)
            if new_value > value + 0.1 * step @ slope and np.isfinite(new_value + new_slope.sum()):
                break
        else:
            break
        if step @ (slope - new_slope) > 0:
            history.append((step, slope - new_slope))
        point, value, slope = point + step, new_value, new_slope
    return point
