"""What observations say of the path, as a quadratic that follows the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor, interpreted
from zoo.equations import Values
from zoo.equations.observations import Observation

_NUDGE = 1e-4


@dataclass(frozen=True)
class Reference:
    """A path of variances, in the smoother's coordinate x."""

    v: np.ndarray
    bend: float

    @property
    def rows(self) -> np.ndarray:
        """x, v and dv/dx."""
        if not self.bend:
            return np.array([np.log(self.v), self.v, self.v])
        vol = np.sqrt(self.v)
        if self.bend < 0:
            gap = -np.expm1(vol / self.bend)
            return np.array([vol - self.bend * np.log(gap), self.v, 2 * vol * gap])
        return np.array([vol - self.bend / vol, self.v, 2 * vol * self.v / (self.v + self.bend)])


@dataclass(frozen=True)
class Evidence:
    """A quadratic log likelihood of the path, as a function of the parameters' `features`.

    Its linear term is ``levels . slopes``. That and the two bands of the `precision` are
    multiplied by ``exp(gains . coordinates)``.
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

    def evidence(self, pulls: np.ndarray, weights: np.ndarray, precision: np.ndarray) -> Evidence:
        """From the log likelihood's slopes and its total curvature at each point."""
        weights = (weights + 1e-300) / (weights[0] + 1e-300)
        gains = np.linalg.solve(self.coordinates, np.log(weights))
        return Evidence(gains, np.linalg.solve(self.levels, pulls / weights[:, None]), precision)


@dataclass(frozen=True)
class Likelihood:
    """A log likelihood of which nothing is known but its graph, such as a user's own."""

    of: Callable[[Tensor, Values], Tensor]


type Witness = Observation | Likelihood
type Tabulator = Callable[[Probes], list[Evidence]]


def groups_in(witness: Witness) -> int:
    """How many pieces of `Evidence` it gives."""
    return 1 if isinstance(witness, Likelihood) else int(witness.group.max()) + 1


def tabulator(witness: Witness, v: Tensor, values: Tensor, p: Values) -> Tabulator:
    """The parameters p are given as functions of the vector of `values`."""
    if isinstance(witness, Likelihood):
        slope = pt.grad(witness.of(v, p).sum(), v)
        return partial(_from_slopes, interpreted([v, values], [slope]))
    shocks = [pt.as_tensor(each) for each in witness.shocks(v, p)]
    return partial(_from_shocks, witness, interpreted([v, values], shocks))


def _from_slopes(slope_at: Callable[..., list[np.ndarray]], probes: Probes) -> list[Evidence]:
    """Newton's approximation in log v, with each date's curvature taken as its own."""
    _, v, v_x = probes.reference.rows
    here, above = (
        np.nan_to_num([slope_at(x, point)[0] * x for point in probes.points], posinf=0, neginf=0)
        for x in (v, v * np.exp(_NUDGE))
    )
    curvature = np.maximum(here - above, 0) / _NUDGE * (v_x / v) ** 2
    precision = np.array([curvature[0], 0 * v])
    return [probes.evidence(here * v_x / v, curvature.sum(axis=1), precision)]


def _from_shocks(
    observation: Observation, shocks_at: Callable[..., list[np.ndarray]], probes: Probes
) -> list[Evidence]:
    """Gauss and Newton's approximation, for each group of the observation."""
    (_, v, v_x), date = probes.reference.rows, observation.date

    def slopes(point: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each shock's slope in x on its own date, and on the one before."""

        def moving(dates: np.ndarray | bool) -> np.ndarray:
            nudged = shocks_at(v * (1 + _NUDGE * dates), point)[0]
            return weights * (nudged - errors) / _NUDGE * (v_x / v)[date]

        now = total = moving(True)
        if observation.lagged:
            # The slope in whichever earlier date is put down to the one before.
            now = np.choose(date % 4, [moving(np.arange(len(v)) % 4 == j) for j in range(4)])
        return np.array([now, total - now])

    found = [shocks_at(v, point) for point in probes.points]
    moved, shocks = [slopes(probes.points[0], *found[0])], [found[0][0] * found[0][1]]
    # A scale reweighs the shocks. The other parameters leave their slopes and weights as they are.
    for name, point, (errors, weights) in zip(
        probes.names, probes.points[1:], found[1:], strict=True
    ):
        is_scale = name in observation.scales
        moved.append(slopes(point, errors, weights) if is_scale else moved[0])
        shocks.append(errors * (weights if is_scale else found[0][1]))

    def evidence(used: np.ndarray) -> Evidence:
        dates = np.r_[date[used], np.maximum(date[used] - 1, 0)]
        slope = np.array([each[:, used] for each in moved])
        pulls = [
            np.bincount(dates, -(each * shock[used]).ravel(), len(v))
            for each, shock in zip(slope, shocks, strict=True)
        ]
        diagonal = np.bincount(dates, slope[0].ravel() ** 2, len(v))
        lower = np.bincount(date[used], slope[0].prod(axis=0), len(v))
        weights = np.sum(slope**2, axis=(1, 2))
        return probes.evidence(np.array(pulls), weights, np.array([diagonal, lower]))

    return [evidence(observation.group == number) for number in range(groups_in(observation))]
