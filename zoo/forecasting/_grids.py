"""Grids of variances, and smooth curves through what is known on them."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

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
