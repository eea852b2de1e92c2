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

from custom_ops.kernels.smoother import linear_steps
from zoo.models._evaluate import Tensor, interpreted
from zoo.models._observations import Observation
from zoo.models._parameters import Parameters
from zoo.models._path import Evidence, Reference, Smoother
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
        self.dates = [observation.date for observation in observations]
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
        self._arguments = interpreted(free, smoother.arguments(dt, p))
        self.squares = smoother.returns.get_value() ** 2 / dt.get_value()
        self._features = interpreted(free, smoother.features(p))
        self._shocks = [interpreted([v, *free], [each.shocks(v, p)]) for each in observations]
        self._diffusion = interpreted(
            [v, *free], [smoother.transition.law.diffusion(v, p) * pt.sqrt(dt.mean())]
        )

    def run(self, v: np.ndarray) -> None:
        """Fit, starting from the variances v, and store the result in the transforms."""
        count, self._zero = len(self.parameters.whitened), np.zeros(len(v))
        self.parameters.whiten(np.zeros(count), np.eye(count))
        y = self._start(v)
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
        self.smoother.set(Reference(v, 0.0), np.zeros((2, len(v))), [])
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
        return np.array(self._state(*self._split(y), self._zero)[1:])

    def _evaluate(self, y: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density, and its gradients in y and in z."""
        logp, *slopes, z_slope = self._density(*self._split(y), z)
        return float(logp), np.concatenate([[], *(x.ravel() for x in slopes)]), z_slope

    def _linearise(self, y: np.ndarray, v: np.ndarray) -> None:
        """Make v the reference, such that z = 0 gives v itself at the parameters y."""
        values = self._values(y)
        # Bend where one step of the volatility could reach zero.
        step = np.median(self._diffusion(v, *values)[0] ** 2 / (4 * v))
        reference = Reference(v, float(min(step * float(os.environ.get("BEND", 1)), np.median(v) / 4)))
        evidence = [self._tabulate(i, values, reference) for i in range(len(self.dates))]
        # A return's information about log v: the mean of the expected 1/2 and the observed.
        rest = np.zeros((2, len(v)))
        rest[1, :-1] = (1 + self.squares / v[:-1]) / 4 * (reference.rows[2] / v)[:-1] ** 2
        self.smoother.set(reference, rest, evidence)
        g, _, _, a, b, c, first = self._arguments(*values)
        offset, slope, weight = linear_steps(a, b, c, reference.rows, np.array([reference.bend]))
        rest[0] = np.append(weight * slope * offset, 0) - np.append(first.prod(), weight * offset) - g
        self.smoother.set(reference, rest, evidence)

    def _tabulate(self, i: int, values: np.ndarray, reference: Reference) -> Evidence:
        """Linearise observation i in the path and the parameters, by finite differences."""
        v, _, v_x = reference.rows[[1, 0, 2]]
        date = self.dates[i]

        def linear(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shocks, nudged = (self._shocks[i](path, *values)[0] for path in (v, v * (1 + 1e-5)))
            return shocks, (nudged - shocks) / 1e-5 * (v_x / v)[date]

        shocks, slopes = linear(values)
        points = [values, *(values + np.diag(1e-4 * np.abs(values) + 1e-8))]
        log_weights, pulls = [], []
        for point in points:
            moved, moved_slopes = linear(point)
            weight = (moved_slopes @ moved_slopes) / (slopes @ slopes)
            log_weights.append(np.log(weight))
            # Moved errors on the unmoved slopes: the Gauss-Newton cross term.
            pulls.append(np.bincount(date, -slopes * moved / np.sqrt(weight), len(v)))
        coordinates, levels = np.array([self._features(*point) for point in points]).swapaxes(0, 1)
        precision = np.array([np.bincount(date, slopes**2, len(v)), self._zero])
        return Evidence(np.linalg.solve(coordinates, log_weights), np.linalg.solve(levels, pulls), precision)

    def _covariance_root(self, y: np.ndarray) -> np.ndarray:
        """A square root of the inverse curvature in y, made positive definite."""
        z = self._zero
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

        start = np.zeros(count + len(self._zero))
        options = {"maxfun": 12, "maxiter": 12, "ftol": 0, "gtol": 0.02}
        best = minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x
        self.last = len(costs), round(costs[0],1), round(min(costs),1)
        return best[:count], best[count:]
