"""The pilot fit: a Laplace approximation that sets the model's changes of variables.

It maximises the model's own transformed density. There the smoother's Jacobian integrates the path
out, so the optimum is the parameters' marginal mode rather than the useless joint one. Nothing
here can bias a posterior: every setting gives an exact change of variables.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize import minimize

from custom_ops.kernels.smoother import gauss_newton
from zoo.models._evaluate import Tensor, interpreted
from zoo.models._observations import Observation
from zoo.models._parameters import Parameters
from zoo.models._path import Smoother
from zoo.models._priors import Values

_ROUNDS = 30
import os
_DEBUG = os.environ.get("PILOT")


class Pilot:
    """Call `run` once the model is complete."""

    def __init__(
        self,
        model: pm.Model,
        parameters: Parameters,
        smoother: Smoother,
        observations: Sequence[Observation],
        dt: Tensor,
    ) -> None:
        self.model, self.parameters, self.smoother = model, parameters, smoother
        self.dates = [observation.date.eval(mode="FAST_COMPILE") for observation in observations]
        self.free = [c.parameter.name for c in parameters.free]

        # The whitened parameters come first, then those of hierarchical priors, then the path.
        whitened = [model[c.parameter.name] for c in parameters.whitened]
        self.others = [rv for rv in model.free_RVs if rv not in [*whitened, model["v"]]]
        inputs = [model.rvs_to_values[rv] for rv in [*whitened, *self.others, model["v"]]]
        logp = model.logp()
        state = model.replace_rvs_by_values([model["v"], *(model[name] for name in self.free)])
        self._density = interpreted(inputs, [logp, *pt.grad(logp, inputs)])
        self._state = interpreted(inputs, state)

        free, v = [pt.dscalar(name) for name in self.free], pt.dvector("v")
        p = Values(**vars(parameters.values) | dict(zip(self.free, free, strict=True)))
        self._band = interpreted(free, [smoother.band(dt, p)])
        self._features = interpreted(free, smoother.features(p))
        self._shocks = [interpreted([v, *free], [each.shocks(v, p)]) for each in observations]
        self._diffusion = interpreted(
            [v, *free], [smoother.transition.law.diffusion(v, p) * pt.sqrt(dt.mean())]
        )

    def run(self, v: np.ndarray) -> None:
        """Fit, starting from the variances v, and store the result in the transforms."""
        count = len(self.parameters.whitened)
        self.parameters.whiten(np.zeros(count), np.eye(count))
        y = self._start(v)
        z = np.zeros(len(v))
        for _ in range(_ROUNDS):
            self._linearise(y, v)
            root = self._covariance_root(y)
            step, z = self._climb(y, root)
            y = y + root @ step
            v = self._state(*self._split(y), z)[0]
            if _DEBUG: print(np.round(self._values(y), 4), np.linalg.norm(step).round(2), np.linalg.norm(z).round(2), self.last)
            if np.linalg.norm(step) < 0.5 and np.linalg.norm(z) < 1:
                break
        self._linearise(y, v)
        root = self._covariance_root(y)
        precision = np.linalg.inv(root @ root.T)[:count, :count]
        self.parameters.whiten(y[:count], np.linalg.cholesky(np.linalg.inv(precision)))

    def _start(self, v: np.ndarray) -> np.ndarray:
        """The parameters' vector y at the centre of their priors."""
        self.smoother.move_to(v, 0.0)
        self._clear(len(v))
        values = dict(self.parameters.starts)
        self._shapes: list[tuple[int, ...]] = [()] * len(values)
        others = []
        if self.others:
            with np.errstate(all="ignore"):
                point = self.model.initial_point(0)
            others = [point[self.model.rvs_to_values[rv].name] for rv in self.others]
            self._shapes += [x.shape for x in others]
        y = np.concatenate([np.zeros(len(values)), *(x.ravel() for x in others)])
        values = dict(zip(self.free, self._values(y), strict=True)) | values
        coordinates = dict(zip(self.free, self._features(*values.values())[0][1:], strict=True))
        y[: len(self.parameters.starts)] = [coordinates[name] for name in self.parameters.starts]
        return y

    def _split(self, y: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes], dtype=int)
        return [x.reshape(shape) for x, shape in zip(np.split(y, ends), self._shapes, strict=False)]

    def _values(self, y: np.ndarray) -> np.ndarray:
        return np.array(self._state(*self._split(y), 0 * self.smoother.reference.get_value())[1:])

    def _evaluate(self, y: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density, and its gradients in y and in z."""
        logp, *slopes, z_slope = self._density(*self._split(y), z)
        return float(logp), np.concatenate([[], *(x.ravel() for x in slopes)]), z_slope

    def _clear(self, size: int) -> None:
        smoother = self.smoother
        smoother.rest.set_value(np.zeros((3, size)))
        for table in [*smoother.slopes, *smoother.precisions]:
            table.set_value(np.zeros((table.type.shape[0], size)))

    def _linearise(self, y: np.ndarray, v: np.ndarray) -> None:
        """Make v the reference, such that z = 0 gives v itself at the parameters y."""
        smoother, values = self.smoother, self._values(y)
        # Bend where one step of the volatility could reach zero, unless the path goes lower.
        step = np.median(self._diffusion(v, *values)[0] / (2 * np.sqrt(v)))
        bend = float(min(step * float(os.environ.get("BEND", 1)), np.sqrt(np.median(v)) / 2))
        smoother.move_to(v, bend)
        for i in range(len(self._shocks)):
            self._tabulate(i, values)
        # Shocks miss half of a return's Fisher information about its variance.
        rest = np.zeros((3, len(v)))
        rest[1, :-1] = (smoother.scale.slope(v, bend) / v)[:-1] ** 2 / 4
        smoother.rest.set_value(rest)
        rest[0] = -self._band(*values)[0][0]
        smoother.rest.set_value(rest)

    def _tabulate(self, i: int, values: np.ndarray) -> None:
        """Linearise observation i in the parameters, by finite differences."""
        smoother, date = self.smoother, self.dates[i]
        nudged, like = smoother.nudged.get_value(), smoother.reference.get_value()

        def shocks_at(values: np.ndarray) -> np.ndarray:
            return np.array([self._shocks[i](v, *values)[0] for v in nudged])

        shocks = shocks_at(values)
        band = gauss_newton(shocks, date, like)
        points = [values, *(values + np.diag(1e-4 * np.abs(values) + 1e-8))]
        log_weights, pulls = [0.0], [band[0]]
        for point in points[1:]:
            moved = shocks_at(point)
            weight = gauss_newton(moved, date, like)[1].sum() / band[1].sum()
            log_weights.append(np.log(weight))
            # Moved errors on the unmoved slopes: the Gauss-Newton cross term.
            pulls.append(gauss_newton(shocks - shocks[0] + moved[0] / np.sqrt(weight), date, like)[0])
        coordinates, levels = np.array([self._features(*point) for point in points]).swapaxes(0, 1)
        smoother.gains[i].set_value(np.linalg.solve(coordinates, log_weights))
        smoother.slopes[i].set_value(np.linalg.solve(levels, pulls))
        smoother.precisions[i].set_value(band[1:])

    def _covariance_root(self, y: np.ndarray) -> np.ndarray:
        """A square root of the inverse curvature in y, made positive definite."""
        z = 0 * self.smoother.reference.get_value()
        slope = self._evaluate(y, z)[1]
        rows = [(slope - self._evaluate(y + step, z)[1]) / 1e-4 for step in 1e-4 * np.eye(len(y))]
        hessian = np.reshape(rows, (len(y), len(y)))
        scale = 1 / np.sqrt(np.abs(np.diag(hessian)) + 1e-12)
        size, axes = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scale, scale))
        return scale[:, None] * axes / np.sqrt(np.maximum(np.abs(size), 1e-5))

    def _climb(self, y: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A few quasi-Newton steps in the whitened parameters and in z."""
        count, costs = len(y), []

        def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
            logp, y_slope, z_slope = self._evaluate(y + root @ point[:count], point[count:])
            slope = np.concatenate([root.T @ y_slope, z_slope])
            if not np.isfinite(logp + slope.sum()):
                return costs[0] + 1e3, np.zeros_like(point)
            costs.append(-logp)
            return -logp, -slope

        start = np.zeros(count + len(self.smoother.reference.get_value()))
        options = {"maxfun": 12, "maxiter": 12, "ftol": 0, "gtol": 0.02}
        best = minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x
        self.last = len(costs), round(costs[0],1), round(min(costs),1)
        return best[:count], best[count:]
