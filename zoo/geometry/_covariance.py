"""Coordinates for a full covariance of pricing errors over many buckets.

A change of the variance moves each bucket's error by that bucket's *loading*. So quotes show only
the *contrasts*: each error, less its loading's share of the last bucket's. How the last error
depends on those is left to the path's own law, which says little. In scales and correlations that
is a curved ridge, with a dimension for each bucket.

The coordinates are those of a regression of each contrast on the earlier ones, and of the last
error on them all (Pourahmadi, 1999): the logs of the residuals' deviations, then the coefficients.
They are nearly normal, and the path follows them in a straight line.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations import (
    REAL,
    Parameter,
    Values,
    inverse_of_root,
    log_volume,
    parts_of_root,
    vine_root,
)
from zoo.equations.observations import Quotes
from zoo.geometry._coordinates import Coordinate

_NUDGE = 1e-4
_HUGE = 1e6  # a scale under which even Student-t shocks are in proportion to the errors


@dataclass(frozen=True, eq=False)
class CovarianceCoordinate(Coordinate):
    """That of a parameter which has each bucket's scale, and then their partial correlations."""

    loadings: Any = None
    """Of all buckets but the last, whose own is 1. Any values give an exact change of variables."""

    @classmethod
    def over(cls, parameter: Parameter, buckets: int, scale: float) -> "CovarianceCoordinate":
        """`scale` is a typical one."""
        loadings = pytensor.shared(np.zeros(buckets - 1), "loadings", shape=(buckets - 1,))
        return cls(parameter, REAL, scale, loadings=loadings)

    @property
    def _buckets(self) -> int:
        return self.loadings.type.shape[0] + 1

    def start(self) -> np.ndarray:
        """Independent errors."""
        return self.typical * (np.arange(self.parameter.size) < self._buckets)

    def arrays(self) -> list[Tensor]:
        return [self.loadings]

    def of_reference(self, witnesses: Sequence[Any], v: Tensor, p: Values) -> dict[Tensor, Tensor]:
        quotes = next(each for each in witnesses if isinstance(each, Quotes))
        p = Values(**vars(p) | {self.parameter.name: pt.constant(_HUGE * np.sign(self.start()))})
        change = quotes.shocks(v * (1 + _NUDGE), p)[0] - quotes.shocks(v, p)[0]
        members = quotes.bucket == np.arange(self._buckets)[:, None]
        means = (members / members.sum(axis=1, keepdims=True)) @ change
        return {self.loadings: means[:-1] / means[-1]}

    def _ends(self) -> np.ndarray:
        return np.array(REAL)

    def _with_last(self, root: Tensor, sign: float) -> Tensor:
        """A root of the errors' covariance from one of the contrasts', or the reverse."""
        return root[:-1].inc(sign * self.loadings[:, None] * root[-1])

    def _link(self, value: Any, module: Any = pt) -> Tensor:
        count = self._buckets
        of_errors = value[:count, None] * vine_root(value[count:], count)
        of_contrasts = _triangular(self._with_last(of_errors, -1.0))
        deviations = pt.diagonal(of_contrasts)
        coefficients = -deviations[:, None] * inverse_of_root(of_contrasts, count)
        return pt.concatenate([pt.log(deviations), coefficients[np.tril_indices(count, -1)]])

    def value(self, coordinate: Tensor, p: Values, width: Tensor | None) -> tuple[Tensor, Tensor]:
        count = self._buckets
        log_deviations, coefficients = coordinate[:count], coordinate[count:]
        regressions = pt.eye(count)[np.tril_indices(count, -1)].set(-coefficients)
        of_contrasts = inverse_of_root(regressions, count) * pt.exp(log_deviations)
        parts = parts_of_root(_triangular(self._with_last(of_contrasts, 1.0)), count)
        # The covariance's Jacobian in the coordinates, over that in its parts.
        of_deviations = np.log(2) + 2 * np.arange(count, 0, -1) * log_deviations
        return parts, (-log_volume(parts, count))[:count].inc(of_deviations)


def _triangular(root: Tensor) -> Tensor:
    """The lower-triangular root of the same covariance."""
    return pt.linalg.cholesky(root @ root.T)
