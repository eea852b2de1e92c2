"""A full covariance of the buckets' errors: their scales, and a C-vine of partial correlations."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import multigammaln

from zoo._process import warn
from zoo.backend import Tensor
from zoo.equations._priors import REAL, Parameter, Prior, Values

MATRIX, PARTS = "error_matrix", ("error_scale", "error_partial")
"""Over many buckets, one random variable has both parts end to end, so that they move together."""
_FEW_BUCKETS, _TOO_MANY_APART = 6, 8


@dataclass(frozen=True)
class InverseWishart:
    """The prior of both parts: ``buckets + 1`` degrees of freedom, and ``scale^2`` on the diagonal.

    The path can absorb any one blend of the errors, so the data cannot keep a large matrix from
    being singular. Independent priors of the parts let it be, and this one does not.
    """

    buckets: int
    scale: float

    def __repr__(self) -> str:
        distribution = f"InverseWishart({self.buckets + 1}, {self.scale:.2g}^2 I)"
        return f"{distribution} for the covariance, which keeps the errors' common part small"

    def create_variable(self, name: str) -> Tensor:
        """Add the scales and the partial correlations, end to end, to the current model."""
        return pm.modelcontext(None).register_rv(self.distribution(), name)

    def distribution(self) -> Tensor:
        size = self.buckets * (self.buckets + 1) // 2
        return pm.CustomDist.dist(
            dist=self._draw, logp=self._logp, size=size, class_name="InverseWishart"
        )

    def _draw(self, size: Any) -> Tensor:
        """By Bartlett's decomposition, in the order that gives a lower-triangular root."""
        count = self.buckets
        diagonal = pt.sqrt(pm.ChiSquared.dist(np.arange(2, count + 2)))
        inverse = pt.tril(pm.Normal.dist(size=(count, count)), -1) + np.eye(count) * diagonal
        return parts_of_root(self.scale * inverse_of_root(inverse, count), count)

    def _logp(self, value: Tensor) -> Tensor:
        """A term for each element. Only their sum has a meaning."""
        count, df = self.buckets, self.buckets + 1
        scales, partials = value[:count], value[count:]
        root = scales[:, None] * vine_root(partials, count)
        constant = df * math.log(self.scale / math.sqrt(2)) - multigammaln(df / 2, count) / count
        squares = ((self.scale * inverse_of_root(root, count)) ** 2).sum(axis=1)
        of_rows = constant - (df + count + 1) * pt.log(pt.diagonal(root)) - squares / 2
        return log_volume(value, count)[:count].inc(of_rows)


def joint_priors(parameters: Sequence[Parameter], given: Collection[str]) -> dict[str, Any]:
    """The priors of both parts of a large covariance, unless the user has `given` either."""
    parts = [each for each in parameters if each.name in PARTS and each.name not in given]
    if len(parts) < len(PARTS) or parts[0].size <= _FEW_BUCKETS:
        return {}
    alone = parts[0].prior
    assert isinstance(alone, Prior)
    median = float(f"{math.exp(alone.arguments['mu']):.1g}")
    return dict.fromkeys(PARTS, InverseWishart(parts[0].size, median))


def warn_of_large_parts(parameters: Sequence[Parameter]) -> None:
    """For a model in which the parts of any covariance have priors of their own."""
    parts = [each for each in parameters if each.name in PARTS]
    if len(parts) == len(PARTS) and parts[0].size > _TOO_MANY_APART:
        message = (
            f"A full covariance over {parts[0].size} buckets is weakly identified, and may take "
            "many minutes to fit. Fewer delta_edges or day_edges are much quicker, and so is a zoo "
            "model of one moving factor with no priors given for error_scale and error_partial."
        )
        warn(message, UserWarning)


def pairs_of(buckets: tuple[str, ...]) -> tuple[str, ...]:
    """The names of the partial correlations."""
    return tuple(" & ".join(pair) for pair in combinations(buckets, 2))


def matrix_of(scale: Parameter, partial: Parameter) -> Parameter:
    """The record of the two parts as one."""
    names = tuple(name for each in (scale, partial) if each.labels for name in each.labels[1])
    return replace(scale, name=MATRIX, domain=REAL, labels=("bucket_and_other_bucket", names))


def with_parts(p: Values, buckets: int) -> Values:
    """The parameters, with the parts of any matrix that they lack."""
    if MATRIX not in vars(p):
        return p
    matrix = getattr(p, MATRIX)
    return Values(**dict(zip(PARTS, (matrix[:buckets], matrix[buckets:]), strict=True)) | vars(p))


def vine_root(partials: Tensor, count: int) -> Tensor:
    """The Cholesky factor of the correlation matrix of so many buckets."""
    column, row = np.triu_indices(count, 1)
    partial = pt.zeros((count, count))[row, column].set(partials)
    log_rest = pt.log1p(-(partial**2)) / 2
    return (partial + np.eye(count)) * pt.exp(pt.cumsum(log_rest, axis=1) - log_rest)


def parts_of_root(root: Tensor, count: int) -> Tensor:
    """The scales and then the partial correlations, from a covariance's Cholesky factor."""
    column, row = np.triu_indices(count, 1)
    rest = root**2 @ np.tri(count)  # each row's squares, from each column on
    return pt.concatenate([pt.sqrt(rest[:, 0]), root[row, column] / pt.sqrt(rest[row, column])])


def inverse_of_root(root: Tensor, count: int) -> Tensor:
    return pt.linalg.solve_triangular(root, pt.eye(count), lower=True)


def log_volume(parts: Tensor, count: int) -> Tensor:
    """Terms of the log Jacobian of a covariance's entries in its parts."""
    given = np.triu_indices(count, 1)[0]
    of_partials = (count - 2 - given) / 2 * pt.log1p(-(parts[count:] ** 2))
    return pt.concatenate([math.log(2) + count * pt.log(parts[:count]), of_partials])


def bucket_correlation(partials: Tensor, count: int) -> Tensor:
    root = vine_root(partials, count)
    return root @ root.T
