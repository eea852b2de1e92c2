"""Prices over a grid of variances, for many draws.

Across a posterior those tables differ in only a few ways. So a few draws are priced in full, and
each of the others is a mix of those, with weights that a small probe of its prices decides.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import interpolate, linalg

from zoo.results import Draw, Fit, one_by_one, price_function

# Grids of variances, and smooth curves through what is known on them.


_NODES, _NODES_OF_PAIRS = 48, 28
_SHARES = (1 - np.cos(np.pi * np.arange(0.5, 7) / 7)) / 2  # Chebyshev's


@dataclass(frozen=True)
class Grid:
    """Variances that are evenly spaced in ``x = log(v + shift)``."""

    shift: float
    x: np.ndarray

    @staticmethod
    def around(path: np.ndarray) -> "Grid":
        """A crash can take the variance to a hundred times that of the calm months before it."""
        kind, count = (Grid, _NODES) if path.ndim == 1 else (PairGrid, _NODES_OF_PAIRS)
        total = path.reshape(len(path), -1).sum(axis=1)
        usual = float(np.median(total))
        shift, top = usual / 10, max(30 * total.max(), 300 * usual)
        return kind(shift, np.linspace(np.log(1.05 * shift), np.log(top), count))

    @property
    def top(self) -> float:
        return float(np.exp(self.x[-1]) - self.shift)

    @property
    def variances(self) -> np.ndarray:
        """At each node."""
        return np.exp(self.x) - self.shift

    def curves(self, values: np.ndarray, weights: np.ndarray | None = None) -> "Curves":
        """Through values as (draw, node, column), or through mixes of those draws."""
        return Curves(self, values, weights)


class PairGrid(Grid):
    """Each of those variances, shared between two factors in several ways."""

    @property
    def variances(self) -> np.ndarray:
        return np.multiply.outer(super().variances, np.c_[_SHARES, 1 - _SHARES]).reshape(-1, 2)

    def curves(self, values: np.ndarray, weights: np.ndarray | None = None) -> "Curves":
        return _PairCurves(self, values.reshape(len(values), len(self.x), -1), weights)


class Curves:
    """Cubic splines in a grid's x."""

    def __init__(self, grid: Grid, values: np.ndarray, weights: np.ndarray | None) -> None:
        pieces = interpolate.CubicSpline(grid.x, values, axis=1).c.transpose(2, 1, 0, 3)
        self._grid = grid
        self._pieces = pieces if weights is None else np.tensordot(weights, pieces, 1)

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """From variances as (draw, particle) to values as (draw, particle, column)."""
        pieces, powers = self._around(v)
        return (powers[:, :, None] @ pieces)[:, :, 0]

    def _around(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of each variance's cell, and the powers that they multiply."""
        knots = self._grid.x
        x = np.minimum(np.log(v + self._grid.shift), knots[-1])
        cell = np.clip((x - knots[0]) / (knots[1] - knots[0]), 0, len(knots) - 2).astype(int)
        powers = np.vander((x - knots[cell]).ravel(), 4).reshape(*v.shape, 4)
        return self._pieces[np.arange(len(v))[:, None], cell], powers


class _PairCurves(Curves):
    """Those splines in the sum of two factors, and a polynomial in the first one's share."""

    def __call__(self, v: np.ndarray) -> np.ndarray:
        total = v.sum(axis=-1)
        pieces, powers = self._around(total)
        of_shares = np.vander((v[..., 0] / total).ravel(), len(_SHARES)) @ _FROM_POWERS
        weights = powers[..., None] * of_shares.reshape(*total.shape, 1, -1)
        weights = weights.reshape(*total.shape, 1, -1)
        return (weights @ pieces.reshape(*total.shape, weights.shape[-1], -1))[:, :, 0]


_FROM_POWERS = np.linalg.inv(np.vander(_SHARES))


# Prices over a grid of variances, for many draws.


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
