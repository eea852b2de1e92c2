"""Prices over a grid of variances, for many draws.

Across a posterior those tables differ in only a few ways. So a few draws are priced in full, and
each of the others is a mix of those, with weights that a small probe of its prices decides.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import pandas as pd
from scipy import interpolate, linalg

from zoo.results import Draw, Fit, one_by_one, price_function

# Grids of variances, and smooth curves through what is known on them.


_NODES, _NODES_WITH_SHARES = 48, 28
_SHARES = (1 - np.cos(np.pi * np.arange(0.5, 7) / 7)) / 2  # Chebyshev's
_FROM_POWERS = np.linalg.inv(np.vander(_SHARES))


@dataclass(frozen=True)
class Grid:
    """Variances that are evenly spaced in ``x = log(v + shift)``.

    Each is split among the factors in several ways. Every factor but the last takes each of the
    `_SHARES` of what those before it have left.
    """

    shift: float
    x: np.ndarray
    shape: tuple[int, ...]
    """That of one date's state."""

    @staticmethod
    def around(path: np.ndarray) -> "Grid":
        """A crash can take the variance to a hundred times that of the calm months before it."""
        total = path.reshape(len(path), -1).sum(axis=1)
        usual, count = float(np.median(total)), _NODES if path[0].size == 1 else _NODES_WITH_SHARES
        shift, top = usual / 10, max(30 * total.max(), 300 * usual)
        return Grid(shift, np.linspace(np.log(1.05 * shift), np.log(top), count), path.shape[1:])

    @property
    def top(self) -> float:
        return float(np.exp(self.x[-1]) - self.shift)

    @property
    def variances(self) -> np.ndarray:
        """The state at each node."""
        shares = np.array([[*each, 1] for each in product(_SHARES, repeat=prod(self.shape) - 1)])
        shares[:, 1:] *= np.cumprod(1 - shares[:, :-1], axis=1)
        return np.multiply.outer(np.exp(self.x) - self.shift, shares).reshape(-1, *self.shape)

    def curves(self, values: np.ndarray, weights: np.ndarray | None = None) -> "Curves":
        """Through values as (draw, node, column), or through mixes of those draws."""
        return Curves(self, values.reshape(len(values), len(self.x), -1), weights)


class Curves:
    """Cubic splines in a grid's x, and polynomials in the factors' shares."""

    def __init__(self, grid: Grid, values: np.ndarray, weights: np.ndarray | None) -> None:
        pieces = interpolate.CubicSpline(grid.x, values, axis=1).c.transpose(2, 1, 0, 3)
        self._grid = grid
        self._pieces = pieces if weights is None else np.tensordot(weights, pieces, 1)

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """From states as (draw, particle, ...) to values as (draw, particle, column)."""
        knots, (draws, particles) = self._grid.x, v.shape[:2]
        factors = v.reshape(draws * particles, -1).T
        left = np.cumsum(factors[::-1], axis=0)[::-1]
        x = np.minimum(np.log(left[0] + self._grid.shift), knots[-1])
        cell = np.clip((x - knots[0]) / (knots[1] - knots[0]), 0, len(knots) - 2).astype(int)
        weights = np.vander(x - knots[cell], 4)
        for share in factors[:-1] / left[:-1]:
            of_shares = np.vander(share, len(_SHARES)) @ _FROM_POWERS
            weights = (weights[:, :, None] * of_shares[:, None]).reshape(len(x), -1)
        pieces = self._pieces[np.arange(draws).repeat(particles), cell]
        values = weights[:, None] @ pieces.reshape(*weights.shape, -1)
        return values.reshape(draws, particles, -1)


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
