"""Prices over a grid of variances, for many draws.

Across a posterior those tables differ in only a few ways. So a few draws are priced in full, and
each of the others is a mix of those, with weights that a small probe of its prices decides.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg

from zoo.forecasting._grids import Curves, Grid
from zoo.inference import Draw, Fit, one_by_one, price_function

_PROBES = 240
_TOLERANCE = 1e-4  # in the root mean square, of a price plus the `_FLOOR`
_FLOOR = 1e-3  # of the forward


class Tables:
    """The model's centres of some quotes on a grid."""

    def __init__(self, fit: Fit, grid: Grid, quotes: pd.DataFrame) -> None:
        self._grid, self._floor = grid, _FLOOR * quotes["forward"].to_numpy()
        self._size = size = len(grid.variances)
        nodes = np.arange(size).repeat(len(quotes))
        self._whole = price_function(fit, pd.concat([quotes] * size), nodes)
        # The fit's own contracts, so that later dates do not change the prices of earlier ones.
        rng = np.random.default_rng(0)
        probes = fit.data.quotes.iloc[
            rng.integers(len(fit.data.quotes), size=_PROBES // 6).repeat(6)
        ]
        self._probe = price_function(fit, probes, rng.integers(size, size=_PROBES))
        self._probe_floor = _FLOOR * probes["forward"].to_numpy()

    def at(self, draws: Draw) -> Callable[[np.ndarray], Curves]:
        """For these draws: from positions among the quotes, to their curves."""
        each = [{**p, "v": self._grid.variances} for p in one_by_one(draws)]
        priced, weights, worst = self._mix(each)
        tables = np.array([self._table(each[i]) for i in priced])
        true, mixed = self._table(each[worst]), np.tensordot(weights[worst], tables, 1)
        if np.sqrt(np.mean(((mixed - true) / (np.abs(true) + self._floor)) ** 2)) > 10 * _TOLERANCE:
            tables = np.array([self._table(p) for p in each])
            return lambda rows: self._grid.curves(tables[:, :, rows])
        return lambda rows: self._grid.curves(tables[:, :, rows], weights)

    def _mix(self, each: list[dict[str, np.ndarray]]) -> tuple[np.ndarray, np.ndarray, int]:
        """The draws to price, every draw's weights on them, and the draw that those suit least."""
        probed = _finite(np.array([self._probe(p) for p in each]))
        scaled = probed / (np.abs(probed).mean(axis=0) + self._probe_floor)
        triangle, order = linalg.qr(scaled.T, mode="r", pivoting=True)
        count = max(np.sum(np.abs(np.diag(triangle)) > _TOLERANCE * np.sqrt(_PROBES)), 1)
        weights = linalg.solve_triangular(triangle[:count, :count], triangle[:count])
        return order[:count], weights.T[np.argsort(order)], order[min(count, len(each) - 1)]

    def _table(self, p: Draw) -> np.ndarray:
        return _finite(self._whole(p).reshape(self._size, -1))


def _finite(prices: np.ndarray) -> np.ndarray:
    if not np.isfinite(prices).all():
        raise ValueError("The model cannot price some of the new quotes at a posterior draw")
    return prices
