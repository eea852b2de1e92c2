"""Fitting a model's stand-in prices to draws like its posterior's."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from itertools import chain
from typing import NamedTuple

import numpy as np

from zoo.geometry.stand_in import DEGREES, Priced, Regression, table_of
from zoo.inference.engine._compile import CompiledModel

ENOUGH_POINTS, MOST_POINTS = 500, 1200
"""Draws for the highest degree in eight figures, and the most that training can use."""

_HELD_OUT, _NEARBY = 24, 16
_ASTRAY = 12  # how far a guess's log importance weight may lie under the usual
_LARGE_TABLE = 300_000  # numbers. One of a higher degree would cost about as much as true prices
# Spreads of the log weights.
_CLOSE_ENOUGH = 0.05  # no higher degree is tried
_NEEDS_ALL_POINTS = 0.15
_AT_THE_EDGE = 0.2  # about what a reach is widened to


class Origin(Enum):
    """Where the points of a training come from."""

    GUESSES = auto()
    """The pilot fit's normal law, and not the posterior."""
    DRAWS = auto()
    FAILED_CHECK = auto()
    """A run under a stand-in that was not close enough."""


class Trained(NamedTuple):
    """The best stand-in that was found."""

    compiled: CompiledModel
    """The model under it."""
    spread: float
    """The standard deviation of the log of the true density over its own, at other draws."""


def train(compiled: CompiledModel, points: np.ndarray, cores: int, origin: Origin) -> Trained:
    """Polynomials of the lowest degree that will do, from as few of the points as that needs.

    The first few points only test. After a failed check, the highest degree uses all the others.
    """
    best, sample = Trained(compiled, np.inf), _Sample(compiled, points, cores)
    centre = points.mean(axis=0)
    nearby = _Sample(compiled, centre + 1e-6 * (points[:_NEARBY] - centre), cores)
    if not (nearby.extend(_NEARBY) and sample.extend(_HELD_OUT)):
        return best
    if origin is Origin.GUESSES:
        sample.keep_to_the_posterior()
    regressions = [Regression(each.features, each.v.ndim == 3) for each in nearby.priced(0)]
    for degrees in () if origin is Origin.FAILED_CHECK else DEGREES:
        found = _fitted(compiled, regressions, sample, degrees)
        best = found if found.spread < best.spread else best
        is_large = len(best.compiled.table) > _LARGE_TABLE
        if best.spread < (_NEEDS_ALL_POINTS if is_large else _CLOSE_ENOUGH):
            break
    if best.spread > _NEEDS_ALL_POINTS:
        sample.take_all()
        found = _fitted(compiled, regressions, sample, DEGREES[-1])
        best = found if found.spread < best.spread else best
    return best


def _fitted(
    compiled: CompiledModel,
    regressions: list[Regression],
    sample: "_Sample",
    degrees: Sequence[int],
) -> Trained:
    """The polynomials of these degrees. If there are none, the spread is infinite."""
    most_terms = max(len(each.terms(degrees)) for each in regressions)
    if not sample.extend(_HELD_OUT + 2 * most_terms + 20):
        return Trained(compiled, np.inf)
    pairs = list(zip(regressions, sample.priced(_HELD_OUT), strict=True))
    try:
        fitted = [each.fitted(priced, degrees) for each, priced in pairs]
    except np.linalg.LinAlgError:
        return Trained(compiled, np.inf)
    # A close stand-in serves far out, where its error grows as the first power that it lacks.
    spread = sample.spread(compiled.with_table(table_of(fitted)))
    room = _AT_THE_EDGE / np.clip(spread, 1e-3, _AT_THE_EDGE)
    widening = room ** (1 / (degrees[0] + 1))
    quick = compiled.with_table(table_of(fitted, widening))
    return Trained(quick, sample.spread(quick))


class _Sample:
    """True prices at points, taken as they are needed. A point without a density is left out."""

    def __init__(self, compiled: CompiledModel, points: np.ndarray, cores: int) -> None:
        self._compiled, self._left, self._cores = compiled, list(points), cores
        self._rows: list[tuple[np.ndarray, float]] = []
        self._least_weight = -np.inf
        # Large arrays give their memory back when they are freed, and many small ones would not.
        self._priced = [
            Priced(*(np.empty((len(points), *x.shape)) for x in each))
            for each in compiled.priced(compiled.start())[1]
        ]

    def extend(self, size: int) -> bool:
        """Grow to this size, and say whether there were enough points."""
        while 0 < (missing := size - len(self._rows)) <= len(self._left):
            points, self._left = self._left[:missing], self._left[missing:]
            with ThreadPoolExecutor(self._cores) as pool:
                found = pool.map(self._compiled.priced, points)
                for point, (logp, priced) in zip(points, found, strict=True):
                    self._add(point, logp, priced)
        return len(self._rows) >= size

    def _add(self, point: np.ndarray, logp: float, priced: list[Priced]) -> None:
        if self._suits(point, logp):
            for array, row in zip(chain(*self._priced), chain(*priced), strict=True):
                array[len(self._rows)] = row
            self._rows.append((point, logp))

    def keep_to_the_posterior(self) -> None:
        """Leave out normal guesses that lie off a curved ridge. One could spoil a whole fit."""
        self._least_weight = float(np.median([_log_weight(*row) for row in self._rows])) - _ASTRAY
        kept = [i for i, row in enumerate(self._rows) if self._suits(*row)]
        self._rows = [self._rows[i] for i in kept]
        for array in chain(*self._priced):
            array[: len(kept)] = array[kept]

    def _suits(self, point: np.ndarray, logp: float) -> bool:
        return self._least_weight < _log_weight(point, logp) < np.inf

    def take_all(self) -> None:
        self.extend(len(self._rows) + len(self._left))

    def priced(self, first: int) -> list[Priced]:
        """Each pricer's work, from this row on."""
        return [Priced(*(x[first : len(self._rows)] for x in each)) for each in self._priced]

    def spread(self, quick: CompiledModel) -> float:
        """That of the log weights at the first rows, which no polynomial is fitted to."""
        found = [logp - quick.density(point)[0] for point, logp in self._rows[:_HELD_OUT]]
        return float(np.std(found)) if np.isfinite(found).all() else np.inf


def _log_weight(point: np.ndarray, logp: float) -> float:
    """Against a standard normal law."""
    return logp + float(point @ point) / 2
