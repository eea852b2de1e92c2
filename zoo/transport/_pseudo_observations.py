"""What observations say of the path, as Gaussian pseudo-observations that follow the parameters."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from zoo.backend import Tensor, inputs_beside, interpreted, rough_gradient, unbroadcast
from zoo.equations import Values
from zoo.equations.observations import Observation

_NUDGE = 1e-4


@dataclass(frozen=True)
class Reference:
    """The path that a smoother is linearised on, as its kernel takes it."""

    rows: np.ndarray
    """Three arrays in the path's shape. The kernel says what the first is."""
    bends: np.ndarray
    """Of each factor's coordinate."""

    @property
    def v(self) -> np.ndarray:
        return self.rows[1]

    @property
    def stretch(self) -> np.ndarray:
        """The slope of v in the coordinate that pseudo-observations are given in."""
        return self.rows[2]


@dataclass(frozen=True)
class PseudoObservation:
    """A quadratic log likelihood of the path, as a function of the parameters' `features`.

    Its linear term is ``levels . slopes``. That and the two bands of the `precision` are
    multiplied by ``exp(gains . coordinates)``, where each date may have a column of gains. With
    several factors, a row has each date's vector or block in turn.
    """

    gains: np.ndarray
    slopes: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class Probes:
    """Where an observation is looked at: on a reference path, at some values and beside them."""

    reference: Reference
    points: list[np.ndarray]
    """The values, then the same with each followed one nudged."""
    names: list[str]
    """The name of what each point after the first nudges."""
    coordinates: np.ndarray
    levels: np.ndarray
    """The smoother's two `features`, at each point."""
    has_daily_gains: bool = False

    def tabulated(
        self, pulls: np.ndarray, weights: np.ndarray, precision: np.ndarray
    ) -> PseudoObservation:
        """From the log likelihood's slopes at each point, and its curvature in all or by date."""
        weights = (weights + 1e-300) / (weights[0] + 1e-300)
        gains = np.linalg.solve(self.coordinates, np.log(weights))
        slopes = np.linalg.solve(self.levels, pulls / weights.reshape(len(pulls), -1))
        return PseudoObservation(gains, slopes, precision)


@dataclass(frozen=True)
class Cut:
    """A user's tensor as a function of the path, and of the named tensors beside it."""

    tensor: Tensor
    path: Tensor
    parts: dict[str, Tensor]

    @classmethod
    def of(cls, tensor: Tensor, path: Tensor, random: Collection[Tensor], label: str) -> "Cut":
        parts = dict.fromkeys(map(unbroadcast, inputs_beside(tensor, path, random)))
        return cls(tensor, path, {f"{label}_{i}": x for i, x in enumerate(parts)})

    def __call__(self, v: Tensor, p: Values) -> Tensor:
        given = {x: getattr(p, name) for name, x in self.parts.items()}
        return graph_replace(self.tensor, {self.path: v, **given}, strict=False)


@dataclass(frozen=True)
class Likelihood:
    """A log likelihood of which nothing is known but its graph, such as a user's own."""

    of: Callable[[Tensor, Values], Tensor]


type Tabulator = Callable[[Probes], list[PseudoObservation]]


def groups_in(observed: Observation | Likelihood) -> int:
    """How many pseudo-observations it gives."""
    return 1 if isinstance(observed, Likelihood) else int(observed.group.max()) + 1


def tabulator(
    observed: Observation | Likelihood, v: Tensor, values: Tensor, p: Values
) -> Tabulator:
    """The parameters p are given as functions of the vector of `values`."""
    if isinstance(observed, Likelihood):
        slopes = rough_gradient(observed.of(v, p).sum(), [v])
        return partial(_from_slopes, interpreted([v, values], slopes))
    shocks = [pt.as_tensor(each) for each in observed.shocks(v, p)]
    return partial(_from_shocks, observed, interpreted([v, values], shocks))


def _from_slopes(
    slope_at: Callable[..., list[np.ndarray]], probes: Probes
) -> list[PseudoObservation]:
    """Newton's approximation in log v, with each date's curvature taken as its own."""
    v, shape = probes.reference.v, (len(probes.points), len(probes.reference.v), -1)
    stretches = (probes.reference.stretch / v).reshape(len(v), -1)

    def slopes(x: np.ndarray) -> np.ndarray:
        found = [slope_at(x, point)[0] * x for point in probes.points]
        return np.nan_to_num(found, posinf=0, neginf=0).reshape(shape)

    here, nudges = slopes(v), np.exp(_NUDGE * np.eye(v[0].size))
    falls = np.stack([here - slopes(v * each) for each in nudges], axis=-1) / _NUDGE
    sizes, axes = np.linalg.eigh((falls + falls.mT) / 2)
    roots = stretches[..., None] * axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    curvature = (roots @ roots.mT).reshape(len(here), -1)
    precision, pulls = np.outer([1, 0], curvature[0]), (here * stretches).reshape(len(here), -1)
    return [probes.tabulated(pulls, np.sum(roots**2, axis=(1, 2, 3)), precision)]


def _from_shocks(
    observation: Observation, shocks_at: Callable[..., list[np.ndarray]], probes: Probes
) -> list[PseudoObservation]:
    """Gauss and Newton's approximation, for each group of the observation."""
    v, date, size = probes.reference.v, observation.date, len(probes.reference.v)
    columns, stretches = v.reshape(size, -1), (probes.reference.stretch / v).reshape(size, -1)
    factors = np.eye(columns.shape[1])

    def slopes(point: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each shock's slopes on its own date and on the one before, as (2, shock, factor)."""

        def moving(dates: np.ndarray) -> np.ndarray:
            paths = [columns * (1 + _NUDGE * np.outer(dates, each)) for each in factors]
            nudged = np.array([shocks_at(path.reshape(v.shape), point)[0] for path in paths])
            return (weights * (nudged - errors) / _NUDGE).T

        now = total = moving(np.ones(size))
        if observation.lagged:
            # The slope in whichever earlier date is put down to the one before.
            now = np.choose(date[:, None] % 4, [moving(np.arange(size) % 4 == j) for j in range(4)])
        return np.array([now * stretches[date], (total - now) * stretches[np.maximum(date - 1, 0)]])

    found = [shocks_at(v, point) for point in probes.points]
    moved, shocks = [slopes(probes.points[0], *found[0])], [found[0][0] * found[0][1]]
    # Other parameters than scales change the slopes too, above all the risk-neutral speed. A panel
    # fixes that too closely for it to matter, but one observation a date does not.
    is_sparse = len(np.unique(date)) == len(date)
    for name, point, (errors, own_weights) in zip(
        probes.names, probes.points[1:], found[1:], strict=True
    ):
        is_scale = name in observation.scales
        weights = own_weights if is_scale else found[0][1]
        moved.append(slopes(point, errors, weights) if is_scale or is_sparse else moved[0])
        shocks.append(errors * weights)

    def by_date(dates: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(dates, x, size) for x in values.reshape(len(dates), -1).T]
        return np.transpose(sums).ravel()

    def of_group(used: np.ndarray) -> PseudoObservation:
        dates = np.r_[date[used], np.maximum(date[used] - 1, 0)]
        slope = np.array([each[:, used] for each in moved])
        pairs = zip(slope, shocks, strict=True)
        pulls = [by_date(dates, -each * shock[used, None]) for each, shock in pairs]
        diagonal = by_date(dates, slope[0, ..., None] * slope[0, ..., None, :])
        lower = by_date(date[used], slope[0, 0, :, :, None] * slope[0, 1, :, None, :])
        if probes.has_daily_gains:
            weights = np.array([by_date(dates, each**2) for each in slope])
        else:
            weights = np.sum(slope**2, axis=(1, 2, 3))
        return probes.tabulated(np.array(pulls), weights, np.array([diagonal, lower]))

    return [of_group(observation.group == number) for number in range(groups_in(observation))]
