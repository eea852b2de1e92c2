"""Filling in the smoother's arrays for a given path and parameters."""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np
import pytensor.tensor as pt

from custom_ops.kernels.smoother import linear_steps
from zoo.models._coordinates import Coordinate
from zoo.models._evaluate import Tensor, flatten, interpreted
from zoo.models._observations import Observation
from zoo.models._path import Evidence, Reference, Smoother
from zoo.models._priors import Values


class Pathless:
    """What the pilot fit needs of a model without a latent path.

    Attributes
    ----------
    coordinates
        From one vector of the free parameters: each one's coordinate, the same without its shift,
        and the same without walls.
    """

    motion: Callable[..., list[np.ndarray]] | None = None

    def __init__(self, coordinates: Sequence[Coordinate], p: Values) -> None:
        records = [each.parameter for each in coordinates]
        self._free, self._p = free, p = pt.dvector(), Values(**vars(p))
        for record, end in zip(records, accumulate(x.size for x in records), strict=True):
            setattr(
                p, record.name, free[end - record.size : end] if record.labels else free[end - 1]
            )
        own = [[c.of(p), c.of(p) - c.shift(p), c.identified(p)] for c in coordinates]
        self.coordinates = interpreted(
            [free], [flatten([each[i] for each in own]) for i in range(3)]
        )

    def clear(self, v: np.ndarray) -> None:
        """There is no smoother to prepare."""

    def linearise(self, values: np.ndarray, v: np.ndarray) -> None:
        """There is no path to linearise around."""


class Lineariser(Pathless):
    """The model's pieces as NumPy functions of one vector of the free parameters."""

    motion: Callable[..., list[np.ndarray]]

    def __init__(
        self, smoother: Smoother, observations: Sequence[Observation], dt: Tensor, p: Values
    ) -> None:
        super().__init__(smoother.coordinates, p)
        self.smoother, self.dt = smoother, dt.get_value()
        self.observations = observations
        records = [each.parameter for each in smoother.coordinates]
        sizes = [record.size for record in records]
        self._positive = np.repeat([record.positive for record in records], sizes)
        reweighs = [record.name.startswith(("error_", "vix_")) for record in records]
        self._reweighs = np.repeat(reweighs, sizes)
        free, p, v, law = self._free, self._p, pt.dvector(), smoother.transition.law
        self._features = interpreted([free], smoother.features(p))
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
        transition, bend = self.smoother.transition, float(min(step, np.median(v) / 4))
        if transition.reaches_zero:
            bend = -np.sqrt(bend) / (2 if transition.is_exact else 1)
        reference = Reference(v, bend if transition.is_rooted else 0.0)
        evidence = [
            x for i in range(len(self._shocks)) for x in self._tabulate(i, values, reference)
        ]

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

    def _tabulate(self, i: int, values: np.ndarray, reference: Reference) -> list[Evidence]:
        """Linearise each group of observation i in the path and the parameters."""
        (_, v, v_x), date = reference.rows, self.observations[i].date

        def slopes(values: np.ndarray, shocks: np.ndarray) -> np.ndarray:
            """Each shock's slope in x on its own date, and on the one before."""

            def moving(dates: np.ndarray | bool) -> np.ndarray:
                nudged = self._shocks[i](v * (1 + 1e-4 * dates), values)[0]
                return (nudged - shocks) / 1e-4 * (v_x / v)[date]

            now = total = moving(True)
            if self.observations[i].lagged:
                # The slope in whichever earlier date is put down to the one before.
                now = np.choose(date % 4, [moving(np.arange(len(v)) % 4 == j) for j in range(4)])
            return np.array([now, total - now])

        points = [values, *(values + np.diag(1e-4 * np.where(self._positive, values, 1e-2)))]
        shocks = [self._shocks[i](v, point)[0] for point in points]
        base = slopes(values, shocks[0])
        # An error parameter reweighs the shocks. The others keep their slopes, as in Gauss-Newton.
        moved = [
            slopes(point, shock) if reweighs else base
            for point, shock, reweighs in zip(points, shocks, [False, *self._reweighs], strict=True)
        ]
        coordinates, levels = np.array([self._features(point) for point in points]).swapaxes(0, 1)

        def evidence(used: np.ndarray) -> Evidence:
            dates = np.r_[date[used], np.maximum(date[used] - 1, 0)]
            a, x = np.array([each[:, used] for each in moved]), [each[used] for each in shocks]
            weights = np.sum(a**2, axis=(1, 2)) + 1e-300
            weights /= weights[0]
            pulls = [
                np.bincount(dates, -(a[j] * x[j]).ravel() / w, len(v))
                for j, w in enumerate(weights)
            ]
            diagonal = np.bincount(dates, a[0].ravel() ** 2, len(v))
            precision = np.array([diagonal, np.bincount(date[used], a[0].prod(axis=0), len(v))])
            gains = np.linalg.solve(coordinates, np.log(weights))
            return Evidence(gains, np.linalg.solve(levels, pulls), precision)

        group = self.observations[i].group
        return [evidence(group == number) for number in range(group.max() + 1)]
