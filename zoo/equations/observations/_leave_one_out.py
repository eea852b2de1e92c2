"""The density of each quote given all the others, under surface errors.

An error's conditional density is the joint density over its integral in that error. Its own date's
contrasts and the next date's each give a Student-t factor. Its date's level gives a normal one,
which also takes the slope and the curvature of the little that later dates add.

A quote also has a share in the volatility that scales the next date's errors. That is held fixed.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from pytensor.graph.traversal import applys_between

from custom_ops import SurfaceShocks
from custom_ops.kernels.densities import log_integrals
from custom_ops.kernels.surface import (
    CONSTANT,
    FLOOR,
    LEVEL,
    NOISE,
    SQUARE,
    TIGHTNESS,
    WEIGHT,
    follow_all,
    follow_all_adjoint,
)
from zoo.backend import Tensor
from zoo.equations.observations._surface_layout import Tables

_GROUPS = 20  # of draws with a like field over noise, which share the shape of the curvature


@dataclass(frozen=True)
class LeaveOneOut:
    """A fit records each draw's errors in the place of its log likelihoods, and this turns them."""

    tables: Tables
    vega: np.ndarray
    """Each quote's own."""
    vega_slope: np.ndarray
    """In the price."""

    @staticmethod
    def recorded(logp: Tensor) -> list[Tensor]:
        """The errors and their parameters, from the graph of the quotes' density."""
        nodes = applys_between([], [logp])
        return list(next(x for x in nodes if isinstance(x.op, SurfaceShocks)).inputs[:2])

    def __call__(self, errors: np.ndarray, parameters: np.ndarray, cores: int = 1) -> None:
        """Overwrite the errors, which have a row for each draw."""
        order = np.argsort(parameters[:, 0] / parameters[:, 1])
        groups = np.array_split(order, min(_GROUPS, len(order)))
        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(partial(self._turn, errors, parameters), groups))

    def _turn(self, errors: np.ndarray, parameters: np.ndarray, group: np.ndarray) -> None:
        counts, usual = self.tables.counts, parameters[middle := group[len(group) // 2]]
        others = np.repeat([counts, np.roll(counts, -1)], counts, axis=1) - 1.0
        curvatures = self._curvatures(usual, self._slopes(errors[middle].astype(float), usual)[1])
        for draw in group:
            slopes, own = self._slopes(error := errors[draw].astype(float), parameters[draw])
            tighter, df = (usual[1] / parameters[draw, 1]) ** 2, parameters[draw, 3]
            weights = np.repeat([own, np.roll(own, -1)], counts, axis=1)
            parts = np.vstack([weights * curvatures[:2], curvatures[2]]) * tighter
            parts[2] += self.tables.quotes[WEIGHT] ** 2 / self._levels(parameters[draw])
            # No move can take a date's squared distance under zero.
            room = np.maximum(df + others - df * weights, 1e-12)
            parts[:2] = np.maximum(parts[:2], slopes[:2] ** 2 / room)
            logs = log_integrals(slopes, parts, df + others)
            errors[draw] = np.log(np.abs(1 - self.vega_slope * error) / self.vega) - logs

    @cached_property
    def _in_pairs(self) -> tuple[Tables, Tables, np.ndarray]:
        """Tables whose state is lost before each even or odd date, and the even dates' quotes."""
        even, odd = (self.tables._replace(blocks=self.tables.blocks.copy()) for _ in range(2))
        for t in range(len(even.dates)):
            (odd if t % 2 else even).unpacked(t)[0][:] = 0
        return even, odd, (np.arange(len(even.dates)) % 2 == 0).repeat(even.counts)

    def _levels(self, parameters: np.ndarray) -> np.ndarray:
        """The variance of each quote's date's level."""
        variances = self.tables.dates[:, [FLOOR, NOISE]] @ parameters[:2] ** 2
        return variances.repeat(self.tables.counts)

    def _slopes(self, errors: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the three factors in each error, and each date's Student-t weight."""
        shocks, found = follow_all(errors, parameters, *self.tables, False)
        (*pairs, is_even), counts, df = self._in_pairs, self.tables.counts, parameters[3]
        whole, even, odd = (
            follow_all_adjoint(shocks, found, parameters, *x, np.ones(len(counts)))[0]
            for x in (self.tables, *pairs)
        )
        one_date, two_dates = np.where(is_even, [odd, even], [even, odd])
        of_level = -found[LEVEL].repeat(counts) * self.tables.quotes[WEIGHT]
        of_level /= np.sqrt(self._levels(parameters))
        slopes = one_date - of_level, two_dates - one_date, whole - two_dates + of_level
        return np.array(slopes), (df + counts - 1) / (df + found[SQUARE])

    def _curvatures(self, parameters: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """In each error: those of its own date's contrasts and the next date's at a weight of 1,
        and that of all later ones at these weights."""
        (field, noise), quotes = parameters[:2] ** 2, self.tables.quotes
        found, ends = np.empty((3, quotes.shape[1])), np.r_[0, self.tables.counts.cumsum()]
        size = len(self.tables.unpacked(0)[0])
        ahead, next_weight = np.zeros((2, size, size)), 0.0  # the last two, in the state
        for t in reversed(range(len(weights))):
            fade, values, U, A, C = self.tables.unpacked(t)
            rows, squares = slice(ends[t], ends[t + 1]), field * values + noise
            found[0, rows] = (1 - quotes[CONSTANT, rows] ** 2) / noise
            found[0, rows] += (1 / squares - 1 / noise) @ U**2
            gain = C.T * (field / squares)
            found[1:, rows] = np.sum(U * (gain.T @ ahead @ gain @ U), axis=1)
            kept, later = np.eye(size) - gain @ A, next_weight * ahead[0] + ahead[1]
            ahead = np.outer(fade, fade) * [A.T / squares @ A, kept.T @ later @ kept]
            next_weight = weights[t]
        return np.maximum(found, 0) * quotes[TIGHTNESS] ** 2
