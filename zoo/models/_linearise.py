"""Filling in the smoother's arrays for a given path and parameters."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from custom_ops.kernels.smoother import linear_steps
from zoo.models._evaluate import Tensor, interpreted
from zoo.models._observations import Observation
from zoo.models._path import Evidence, Reference, Smoother
from zoo.models._priors import Values


class Lineariser:
    """The model's pieces as NumPy functions of the free parameters, in the smoother's order."""

    def __init__(
        self, smoother: Smoother, observations: Sequence[Observation], dt: Tensor, p: Values
    ) -> None:
        self.smoother, self.dt = smoother, dt.get_value()
        self.dates = [observation.date for observation in observations]
        self._positive = np.array([c.parameter.positive for c in smoother.coordinates], bool)
        inputs = {each.parameter.name: pt.dscalar() for each in smoother.coordinates}
        free, v, law = list(inputs.values()), pt.dvector(), smoother.transition.law
        p = Values(**vars(p) | inputs)
        self._features = interpreted(free, smoother.features(p))
        own = [pt.stack([c.of(p), c.of(p) - c.shift(p)]) for c in smoother.coordinates]
        self.coordinates = interpreted(free, own)
        self.motion = interpreted(
            [v, *free], [law.drift(v, p) + 0 * v, law.diffusion(v, p) + 0 * v]
        )
        self._arguments = interpreted(free, smoother.arguments(dt, p))
        self._shocks = [interpreted([v, *free], [each.shocks(v, p)]) for each in observations]

    def clear(self, v: np.ndarray) -> None:
        """Give the smoother arrays of the right length, with no evidence in them."""
        self.smoother.set(Reference(v, 0.0), np.zeros((2, len(v))), [])

    def linearise(self, values: np.ndarray, v: np.ndarray) -> None:
        """Make v the reference, such that z = 0 gives v itself at these parameter values."""
        # Bend where one step of the volatility could reach zero.
        step = np.median(self.motion(v, *values)[1] ** 2 / (4 * v)) * self.dt.mean()
        rooted = self.smoother.transition.law.square_root_like
        reference = Reference(v, float(min(step, np.median(v) / 4)) if rooted else 0.0)
        evidence = [self._tabulate(i, values, reference) for i in range(len(self.dates))]

        # A return's information about log v: halfway between the expected 1/2 and the observed.
        squares = np.minimum(self.smoother.returns.to_numpy() ** 2 / (v[:-1] * self.dt), 16)
        rest = np.zeros((2, len(v)))
        rest[1, :-1] = np.nan_to_num(1 + squares) / 4 * (reference.rows[2] / v)[:-1] ** 2
        self.smoother.set(reference, rest, evidence)
        # The constant linear term is whatever makes the total slope vanish on the reference.
        g, _, _, laws, first = self._arguments(*values)
        offset, slope, weight = linear_steps(laws, reference.rows, np.array([reference.bend]))
        rest[0] = np.r_[weight * slope * offset, 0] - np.r_[first.prod(), weight * offset] - g
        self.smoother.set(reference, rest, evidence)

    def _tabulate(self, i: int, values: np.ndarray, reference: Reference) -> Evidence:
        """Linearise observation i in the path and the parameters, by finite differences."""
        (_, v, v_x), date = reference.rows, self.dates[i]

        def linear(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shocks, nudged = (self._shocks[i](path, *values)[0] for path in (v, v * (1 + 1e-4)))
            return shocks, (nudged - shocks) / 1e-4 * (v_x / v)[date]

        points = [values, *(values + np.diag(1e-4 * np.where(self._positive, values, 1e-2)))]
        linears = [linear(point) for point in points]
        slopes = linears[0][1]
        weights = [(moved @ moved) / (slopes @ slopes) for _, moved in linears]
        # Moved errors on the unmoved slopes: the Gauss-Newton cross term.
        pulls = [
            np.bincount(date, -slopes * shocks / np.sqrt(weight), len(v))
            for (shocks, _), weight in zip(linears, weights, strict=True)
        ]
        coordinates, levels = np.array([self._features(*point) for point in points]).swapaxes(0, 1)
        precision = np.array([np.bincount(date, slopes**2, len(v)), np.zeros(len(v))])
        return Evidence(
            np.linalg.solve(coordinates, np.log(weights)), np.linalg.solve(levels, pulls), precision
        )
