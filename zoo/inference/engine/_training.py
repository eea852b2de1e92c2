"""Fitting a model's stand-in prices to draws like its posterior's."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from zoo.geometry.stand_in import DEGREES, Priced, Regression, table_of
from zoo.inference.engine._compile import CompiledModel

MOST_POINTS = 480
"""The most draws that training can use."""

_HELD_OUT, _NEARBY = 24, 16
_CLOSE_ENOUGH = 0.05  # no higher degree is tried once the log weights have this spread


class Trained(NamedTuple):
    """The best stand-in that was found."""

    table: np.ndarray
    spread: float
    """The standard deviation of the log of the true density over its own, at other draws."""


def train(compiled: CompiledModel, points: np.ndarray, cores: int, thorough: bool) -> Trained:
    """Polynomials of the lowest degree that will do, from as few of the points as that needs.

    If `thorough`, they have the highest degree and use all the points. The first few only test.
    """
    best, sample = Trained(np.empty(0), np.inf), _Sample(compiled, points, cores)
    centre = points.mean(axis=0)
    nearby = _Sample(compiled, centre + 1e-6 * (points[:_NEARBY] - centre), cores)
    if not (nearby.extend(_NEARBY) and sample.extend(_HELD_OUT)):
        return best
    regressions = [Regression(each.features) for each in nearby.priced(0)]
    if thorough:
        sample.extend(len(points))
    for degrees in DEGREES[-1:] if thorough else DEGREES:
        most_terms = max(len(each.terms(degrees)) for each in regressions)
        if not sample.extend(_HELD_OUT + 2 * most_terms + 20):
            break
        pairs = zip(regressions, sample.priced(_HELD_OUT), strict=True)
        try:
            table = table_of([each.fitted(priced, degrees) for each, priced in pairs])
        except np.linalg.LinAlgError:
            break
        if (spread := sample.log_weights(table, _HELD_OUT).std()) < best.spread:
            best = Trained(table, float(spread))
        if best.spread < _CLOSE_ENOUGH:
            break
    return best


class _Sample:
    """True prices at points, taken as they are needed. A point without a density is left out."""

    def __init__(self, compiled: CompiledModel, points: np.ndarray, cores: int) -> None:
        self._compiled, self._left, self._cores = compiled, list(points), cores
        self._rows: list[tuple[np.ndarray, float, list[Priced]]] = []

    def extend(self, size: int) -> bool:
        """Grow to this size, and say whether there were enough points."""
        while 0 < (missing := size - len(self._rows)) <= len(self._left):
            points, self._left = self._left[:missing], self._left[missing:]
            with ThreadPoolExecutor(self._cores) as pool:
                found = zip(points, pool.map(self._compiled.priced, points), strict=True)
            self._rows += [(x, logp, priced) for x, (logp, priced) in found if np.isfinite(logp)]
        return len(self._rows) >= size

    def priced(self, first: int) -> list[Priced]:
        """Each pricer's work, from this row on."""
        by_pricer = zip(*(priced for _, _, priced in self._rows[first:]), strict=True)
        return [Priced(*map(np.array, zip(*rows, strict=True))) for rows in by_pricer]

    def log_weights(self, table: np.ndarray, count: int) -> np.ndarray:
        """At the first rows. One that the stand-in gives no density is NaN."""
        density = self._compiled.with_table(table).density
        found = np.array([logp - density(point)[0] for point, logp, _ in self._rows[:count]])
        return np.where(np.isfinite(found), found, np.nan)
