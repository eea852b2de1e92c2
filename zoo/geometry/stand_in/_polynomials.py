"""Fitting each quote's polynomial to true prices at some draws."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg

from custom_ops.kernels.stand_in import packed
from zoo.geometry.stand_in._range import Range, range_around

DEGREES = ((1, 1, 0), (2, 1, 1, 0), (3, 2, 1, 0))
"""From the cheapest up: the degree in the law's figures that goes with each power of v."""

_FLAT = 3e-5  # of the largest: a direction that the features take less is only their curvature
_RIDGE = 1e-11


class Priced(NamedTuple):
    """What one pricer took and gave, with a row for each draw."""

    v: np.ndarray
    features: np.ndarray
    values: np.ndarray


class Regression:
    """The polynomials of one pricer.

    Parameters
    ----------
    nearby
        Its features at draws that lie very close together. They show in how many directions the
        features can move, which may be far fewer than their number.
    """

    def __init__(self, nearby: np.ndarray) -> None:
        moves = nearby - nearby.mean(axis=0)
        size = moves.std(axis=0)
        self._unit = np.where(size > 1e-12 * np.abs(nearby).max(axis=0), size, np.inf)
        _, lengths, directions = np.linalg.svd(moves / self._unit, full_matrices=False)
        self._directions = directions[lengths > _FLAT * lengths[0]]

    def terms(self, degrees: Sequence[int]) -> np.ndarray:
        """For each: the power of v, and three positions among the figures followed by a 1."""
        one = len(self._directions)
        rows = [
            (power, *factors, *[one] * (3 - degree))
            for power, degree in enumerate(degrees)
            for factors in combinations_with_replacement(range(one + 1), degree)
        ]
        return np.array(rows, dtype=np.int64)

    def fitted(self, priced: Priced, degrees: Sequence[int]) -> np.ndarray:
        """The pricer's part of a table, by least squares."""
        centre, terms = priced.features.mean(axis=0), self.terms(degrees)
        projection = self._whitening(priced.features - centre)
        z = np.c_[(priced.features - centre) @ projection.T, np.ones(len(priced.v))]
        products = z[:, terms[:, 1:]].prod(axis=2)
        levels, weights = (
            np.empty((2, priced.v.shape[1])),
            np.empty((len(terms), priced.v.shape[1])),
        )
        # The quotes of one date share their variance, and so their regressors.
        by_date = np.argsort(priced.v[0], kind="stable")
        for quotes in np.split(by_date, np.flatnonzero(np.diff(priced.v[0, by_date])) + 1):
            v = priced.v[:, quotes[0]]
            scale = 1 / v.std() if np.ptp(v) else 0.0
            powers = np.vander((v - v.mean()) * scale, len(degrees), increasing=True)
            levels[0, quotes], levels[1, quotes] = v.mean(), scale
            design = products * powers[:, terms[:, 0]]
            weights[:, quotes] = _least_squares(design, priced.values[:, quotes])
        return packed(centre, projection, terms, levels, weights)

    def range_of(self, priced: Priced) -> Range:
        """The laws that these draws cover."""
        moves = priced.features - priced.features.mean(axis=0)
        return range_around(priced.features, self._whitening(moves))

    def _whitening(self, moves: np.ndarray) -> np.ndarray:
        """The map from the features to uncorrelated figures of variance 1."""
        chart = self._directions / self._unit
        _, lengths, axes = np.linalg.svd(moves @ chart.T, full_matrices=False)
        return (np.sqrt(len(moves)) / lengths)[:, None] * axes @ chart


def table_of(parts: Sequence[np.ndarray]) -> np.ndarray:
    """One table from each pricer's part."""
    starts = len(parts) + np.cumsum([0, *map(len, parts[:-1])])
    return np.concatenate([starts, *parts], dtype=float)


def _least_squares(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By the normal equations. Taking the mean out first keeps the ridge from shrinking it."""
    gram, mean = design.T @ design, values.mean(axis=0)
    gram += _RIDGE * np.trace(gram) / len(gram) * np.eye(len(gram))
    factor = linalg.cho_factor(gram, check_finite=False)
    weights = linalg.cho_solve(factor, design.T @ (values - mean), check_finite=False)
    weights[(design == 1).all(axis=0).argmax()] += mean
    return weights
