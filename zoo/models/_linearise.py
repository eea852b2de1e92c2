"""Filling in the smoother's arrays for a given path and parameters."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import pytensor.tensor as pt

from custom_ops.kernels.smoother import linear_steps
from zoo.models._evaluate import Tensor, flatten, interpreted
from zoo.models._observations import Observation
from zoo.models._path import Evidence, Reference, Smoother
from zoo.models._priors import Values


class Lineariser:
    """The model's pieces as NumPy functions of one vector of the free parameters, in the smoother's order."""

    def __init__(
        self, smoother: Smoother, observations: Sequence[Observation], dt: Tensor, p: Values
    ) -> None:
        self.smoother, self.dt = smoother, dt.get_value()
        self.observations = observations
        records = [each.parameter for each in smoother.coordinates]
        sizes = [record.size for record in records]
        self._positive = np.repeat([record.positive for record in records], sizes)
        free, v, law = pt.dvector(), pt.dvector(), smoother.transition.law
        p = Values(**vars(p))
        for record, end in zip(records, accumulate(sizes), strict=True):
            setattr(
                p, record.name, free[end - record.size : end] if record.labels else free[end - 1]
            )
        self._features = interpreted([free], smoother.features(p))
        own = [[c.of(p), c.of(p) - c.shift(p), c.identified(p)] for c in smoother.coordinates]
        self.coordinates = interpreted(
            [free], [flatten([each[i] for each in own]) for i in range(3)]
        )
        """Each parameter's coordinate, the same without its shift, and the same without walls."""
        self.motion = interpreted([v, free], [law.drift(v, p), law.diffusion(v, p)])
        self._arguments = interpreted([free], smoother.arguments(dt, p))
        self._shocks = [interpreted([v, free], [each.shocks(v, p)]) for each in observations]

    def clear(self, v: np.ndarray) -> None:
        """Give the smoother arrays of the right length, with no evidence in them."""
        self.smoother.set(Reference(v, 0.0), np.zeros((2, len(v))), [])

    def linearise(self, values: np.ndarray, v: np.ndarray) -> None:
        """Make v the reference, such that z = 0 gives v itself at these parameter values."""
        # Bend where one step of the volatility could reach zero.
        step = np.median(self.motion(v, values)[1] ** 2 / (4 * v)) * self.dt.mean()
        rooted = self.smoother.transition.law.square_root_like
        reference = Reference(v, float(min(step, np.median(v) / 4)) if rooted else 0.0)
        evidence = [self._tabulate(i, values, reference) for i in range(len(self.observations))]

        # A return's information about log v: halfway between the expected 1/2 and the observed.
        squares = np.minimum(self.smoother.returns.to_numpy() ** 2 / (v[:-1] * self.dt), 16)
        rest = np.zeros((2, len(v)))
        rest[1, :-1] = np.nan_to_num(1 + squares) / 4 * (reference.rows[2] / v)[:-1] ** 2
        self.smoother.set(reference, rest, evidence)
        # The constant linear term is whatever makes the total slope vanish on the reference.
        g, _, _, laws, first = self._arguments(values)
        offset, slope, weight = linear_steps(laws, reference.rows, np.array([reference.bend]))
        rest[0] = np.r_[weight * slope * offset, 0] - np.r_[first.prod(), weight * offset] - g
        self.smoother.set(reference, rest, evidence)

    def _tabulate(self, i: int, values: np.ndarray, reference: Reference) -> Evidence:
        """Linearise observation i in the path and the parameters, by finite differences."""
        (_, v, v_x), date = reference.rows, self.observations[i].date
        dates, lagged = np.arange(len(v)), self.observations[i].lagged

        def slopes(values: np.ndarray, shocks: np.ndarray, moved: np.ndarray | bool) -> np.ndarray:
            nudged = self._shocks[i](v * (1 + 1e-4 * moved), values)[0]
            return (nudged - shocks) / 1e-4 * (v_x / v)[date]

        def by_date(own: np.ndarray, lag: np.ndarray) -> np.ndarray:
            return np.bincount(date, own, len(v)) + np.bincount(
                np.maximum(date - 1, 0), lag, len(v)
            )

        points = [values, *(values + np.diag(1e-4 * np.where(self._positive, values, 1e-2)))]
        shocks = [self._shocks[i](v, point)[0] for point in points]
        now = total = slopes(values, shocks[0], True)
        if lagged:
            # Moving every fourth date shows a shock's slope in its own. The rest of the slope, in
            # whichever earlier date, is put down to the one before.
            now = np.choose(date % 4, [slopes(values, shocks[0], dates % 4 == j) for j in range(4)])
        before, moved = total - now, dates % 2 == 0 if lagged else True
        sizes = np.array(
            [np.sum(slopes(*pair, moved) ** 2) for pair in zip(points, shocks, strict=True)]
        )
        weights = sizes / sizes[0]
        # Moved errors on the unmoved slopes: the Gauss-Newton cross term.
        pulls = [
            -by_date(now * x, before * x) / np.sqrt(w) for x, w in zip(shocks, weights, strict=True)
        ]
        coordinates, levels = np.array([self._features(point) for point in points]).swapaxes(0, 1)
        precision = np.array([by_date(now**2, before**2), by_date(now * before, 0 * now)])
        return Evidence(
            np.linalg.solve(coordinates, np.log(weights)), np.linalg.solve(levels, pulls), precision
        )
