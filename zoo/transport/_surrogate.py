"""Surrogate prices: over a posterior each price is nearly a polynomial, which costs far less."""

from collections.abc import Collection, Sequence
from functools import singledispatch
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph
from pytensor.graph.traversal import ancestors, graph_inputs, walk
from scipy import linalg
from threadpoolctl import threadpool_limits

from custom_ops import (
    AnyHestonValues,
    DiffusionValues,
    ExactShare,
    GammaScheme,
    GaussianScheme,
    Grouping,
    HestonValues,
    Surrogate,
    SvcjValues,
    TwoFactorValues,
)
from custom_ops.kernels.surrogate import POWERS, SECOND_POWERS, exact_share, packed
from zoo.backend import Second, Shape, Tensor

# Fitting each quote's polynomial to true prices at some draws.


DEGREES = ((1, 1, 0), (2, 1, 1, 0), (3, 2, 1, 0, 0))
"""From the cheapest up: the degree in the law's figures that goes with each degree in v."""

_FLAT = 3e-5  # of the largest: a direction that the features take less is only their curvature
_RIDGE = 1e-11
_COVERED = 0.99  # the share of its draws that lie within a polynomial's least reach
_MAY_LOSE = 0.2  # of the fit's own misses


class Priced(NamedTuple):
    """What one pricer took and gave, with a row for each draw."""

    v: np.ndarray
    features: np.ndarray
    values: np.ndarray


class Polynomials(NamedTuple):
    """Those of one pricer, as `packed` takes them."""

    centre: np.ndarray
    projection: np.ndarray
    reach: float
    terms: np.ndarray
    mixing: np.ndarray
    levels: np.ndarray
    loadings: Sequence[np.ndarray]


class Regression:
    """The polynomials of one pricer.

    Parameters
    ----------
    nearby
        Its features at draws that lie very close together. They show in how many directions the
        features can move, which may be far fewer than their number.
    is_pair
        Whether each quote has two variances, on a last axis.
    """

    def __init__(self, nearby: np.ndarray, is_pair: bool = False) -> None:
        self._second_powers = SECOND_POWERS if is_pair else 1
        moves = nearby - nearby.mean(axis=0)
        size = moves.std(axis=0)
        self._unit = np.where(size > 1e-12 * np.abs(nearby).max(axis=0), size, np.inf)
        _, lengths, directions = np.linalg.svd(moves / self._unit, full_matrices=False)
        self._directions = directions[lengths > _FLAT * lengths[0]]

    def terms(self, degrees: Sequence[int]) -> np.ndarray:
        """For each: its monomial in v, and three positions among the figures followed by a 1."""
        one = len(self._directions)
        rows = [
            (second * POWERS + power, *factors, *[one] * (3 - degree))
            for second in range(self._second_powers)
            for power, degree in enumerate(degrees[second:])
            for factors in combinations_with_replacement(range(one + 1), degree)
        ]
        return np.array(rows, dtype=np.int64)

    def fitted(self, priced: Priced, degrees: Sequence[int]) -> Polynomials:
        """By least squares. They reach as far as these draws do."""
        centre, terms = priced.features.mean(axis=0), self.terms(degrees)
        projection = self._whitening(priced.features - centre)
        z = np.c_[(priced.features - centre) @ projection.T, np.ones(len(priced.v))]
        monomials, products = terms[:, 0], z[:, terms[:, 1:]].prod(axis=2)
        # On many small systems, the threads of NumPy's and SciPy's BLAS only hold each other up.
        with threadpool_limits(1, "blas"):
            levels, coefficients, misses = _by_date(priced, products, monomials)
        parts = []
        for number in range(monomials.max() + 1):
            used, power = monomials == number, sum(divmod(number, POWERS))
            parts.append(_few_shapes(products[:, used], coefficients[used], misses, power))
        mixings, loadings = zip(*parts, strict=True)
        mixing = linalg.block_diag(*mixings)
        reach = float(np.quantile(np.linalg.norm(z[:, :-1], axis=1), _COVERED))
        return Polynomials(centre, projection, reach, terms[:, 1:], mixing, levels, loadings)

    def _whitening(self, moves: np.ndarray) -> np.ndarray:
        """The map from the features to uncorrelated figures of variance 1."""
        chart = self._directions / self._unit
        _, lengths, axes = np.linalg.svd(moves @ chart.T, full_matrices=False)
        return (np.sqrt(len(moves)) / lengths)[:, None] * axes @ chart


def table_of(fitted: Sequence[Polynomials], widening: float = np.inf) -> np.ndarray:
    """One table for all the pricers, whose polynomials reach this many times as far."""
    parts = [packed(*each._replace(reach=each.reach * widening)) for each in fitted]
    starts = len(parts) + np.cumsum([0, *map(len, parts[:-1])])
    return np.concatenate([starts, *parts], dtype=float)


def is_exact(table: np.ndarray, features: Sequence[np.ndarray]) -> bool:
    """Whether, at each pricer's features, none of the table's polynomials has a share."""
    return all(exact_share(each, table, number)[0] == 1 for number, each in enumerate(features))


def _by_date(priced: Priced, products: np.ndarray, monomials: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each quote: the levels that standardise its v, its coefficients, and their usual miss."""
    draws, count = priced.values.shape
    v = priced.v.reshape(draws, count, -1)
    levels, misses = np.empty((3 * v.shape[2] - 1, count)), np.empty(count)
    coefficients, (of_w, of_u) = np.empty((len(monomials), count)), np.divmod(monomials, POWERS)
    # The quotes of one date share their variance, and so their regressors.
    order = np.lexsort(v[0].T)
    for quotes in np.split(order, np.flatnonzero(np.diff(v[0, order], axis=0).any(axis=1)) + 1):
        own, values = v[:, quotes[0]].T, priced.values[:, quotes]
        u, *figures = _standardised(own[0])
        design = products * np.vander(u, POWERS, increasing=True)[:, of_u]
        if len(own) > 1:
            slope = np.mean(u * (own[1] - own[1].mean()))
            w, centre, scale = _standardised(own[1] - slope * u)
            figures += [centre, scale, slope * scale]
            design *= np.vander(w, SECOND_POWERS, increasing=True)[:, of_w]
        levels[:, quotes] = np.array(figures)[:, None]
        coefficients[:, quotes] = _least_squares(design, values)
        misses[quotes] = np.std(design @ coefficients[:, quotes] - values, axis=0)
    return levels, coefficients, misses


def _standardised(x: np.ndarray) -> tuple[np.ndarray, float, float]:
    """With the centre, and one over the spread."""
    scale = 1 / x.std() if np.ptp(x) else 0.0
    return (x - x.mean()) * scale, x.mean(), scale


def _few_shapes(
    products: np.ndarray, coefficients: np.ndarray, misses: np.ndarray, power: int
) -> tuple[np.ndarray, np.ndarray]:
    """A mixing of one monomial's terms, and its loadings, that lose little beside the fit's misses.

    All quotes answer the law in much the same few ways. So most terms need no pass over them.
    """
    if not len(coefficients):
        return np.zeros((0, 0)), coefficients
    unit = np.maximum(misses, np.median(misses)) + 1e-12 * np.abs(coefficients).max() + 1e-300
    relative = coefficients / unit
    root = np.linalg.qr(products / np.sqrt(len(products)), mode="r")
    _, sizes, directions = np.linalg.svd(root @ relative, full_matrices=False)
    # Each power of a standard normal has about twice the size of the last.
    lost = 2**power * np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / len(unit))
    kept = directions[lost > _MAY_LOSE]
    return relative @ kept.T, kept * unit


def _least_squares(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By the normal equations. Taking the mean out first keeps the ridge from shrinking it."""
    gram, mean = design.T @ design, values.mean(axis=0)
    gram += _RIDGE * np.trace(gram) / len(gram) * np.eye(len(gram))
    factor = linalg.cho_factor(gram, check_finite=False)
    weights = linalg.cho_solve(factor, design.T @ (values - mean), check_finite=False)
    weights[(design == 1).all(axis=0).argmax()] += mean
    return weights


# What a pricer's Op takes of the law, as figures in which prices are nearly straight.


_PLACES = np.linspace(0.15, 0.7, 8)  # along the PDE's grid, where the usual variances lie
_LEAST_JUMP = 1e-9  # so that jumps of no size have a direction


@singledispatch
def features_of(op: object, *parameters: Tensor) -> Tensor | None:
    """From an Op's inputs after the variance. None unless it prices all quotes under one law."""
    return None


@features_of.register(HestonValues)
@features_of.register(GammaScheme)
def _affine(op: object, parameters: Tensor, *_: Tensor) -> Tensor:
    if parameters.type.shape not in ((7,), (8,)):
        return parameters
    jumps = _of_jumps(parameters[4], parameters[5], parameters[6])
    if parameters.type.shape == (8,):
        jumps.append(parameters[7] * jumps[2] ** 2)
    return pt.stack([*(parameters[i] for i in range(4)), *jumps])


def _of_jumps(intensity: Tensor, mean: Tensor, sd: Tensor) -> list[Tensor]:
    """The variance that they add, their direction and their size."""
    square = mean**2 + sd**2 + _LEAST_JUMP**2
    return [intensity * square, mean / pt.sqrt(square), pt.sqrt(square)]


@features_of.register(TwoFactorValues)
def _two_factors(op: object, parameters: Tensor, *_: Tensor) -> Tensor:
    if parameters.type.shape != (11,):
        return parameters
    jumps = _of_jumps(parameters[8], parameters[9], parameters[10])
    return pt.stack([*(parameters[i] for i in range(8)), *jumps])


@features_of.register(SvcjValues)
def _with_variance_jumps(op: object, parameters: Tensor, *_: Tensor) -> Tensor:
    kappa, level, sigma, rho, intensity, mean, sd, size, slope = (parameters[i] for i in range(9))
    tilt = slope * size
    square = (mean + tilt) ** 2 + sd**2 + tilt**2 + _LEAST_JUMP**2
    root = pt.sqrt(square)
    jumps = [intensity * square, (mean + tilt) / root, root, size / root, tilt / root]
    return pt.stack([kappa, level + intensity * size, sigma, rho, *jumps])


@features_of.register(AnyHestonValues)
def _any_affine(op: object, rows: Tensor, *_: Tensor) -> Tensor | None:
    return _affine(op, rows[0]) if rows.broadcastable[0] else None


@features_of.register(GaussianScheme)
def _log_linear(op: object, parameters: Tensor, *_: Tensor) -> Tensor:
    return parameters


@features_of.register(DiffusionValues)
def _any_law(op: object, order: Tensor, coefficients: Tensor, *_: Tensor) -> Tensor:
    """The drift, the log of the diffusion, the correlation and any jumps, at some variances."""
    rows = coefficients[:, (_PLACES * coefficients.shape[1]).astype("int64")]
    drift, cross, spread = (rows[i] for i in range(3))
    features = [drift, pt.log(spread), cross / pt.sqrt(spread)]
    if coefficients.type.shape[0] == 6:
        rate, mean, sd = rows[3], rows[4, :1], rows[5, :1]
        square = mean[0] ** 2 + sd[0] ** 2 + _LEAST_JUMP**2
        features += [rate * square, mean / pt.sqrt(square), pt.sqrt(square)[None]]
    return pt.concatenate(features)


# Putting a surrogate beside each pricer in a density's graph.
#
# One compiled function then serves with and without them. Within a table's reach, the pricers get
# no quotes.


def with_surrogates(
    outputs: Sequence[Tensor],
    values: Collection[Tensor],
    table: Tensor,
    true: Sequence[Tensor],
    first: int = 0,
) -> list[Tensor]:
    """The outputs, and then the three of `Priced` for each pricer. The graph changes in place.

    `values` are the inputs that the sampler moves. A pricer that feeds one of the `true` outputs
    gets no surrogate, since the check sees only errors that reach the density. The pricers
    take the table's places from the `first` on.
    """
    kept = set(ancestors(true))
    inputs = [x for x in graph_inputs(outputs) if not isinstance(x, Constant)]
    graph, seen = FunctionGraph([*inputs, table], list(outputs), clone=False), list[Tensor]()
    for node in graph.toposort():
        features = features_of(node.op, *node.inputs[3:])
        if features is None or node.outputs[0] in kept or _moves_with(node.inputs[:2], values):
            continue
        v, number = node.inputs[2], first + len(seen) // 3
        count = v.shape[0] * (ExactShare(number)(features, table)[0] > 0)
        exact = _on_first_quotes(node, count)
        value = Surrogate(number)(exact, v[None] if v.ndim == 1 else v.T, features, table)[0]
        graph.replace(node.outputs[0], value, import_missing=True)
        seen += [exact.owner.inputs[2], features, exact]
    return [*graph.outputs, *seen]


def _moves_with(tensors: Sequence[Tensor], values: Collection[Tensor]) -> bool:
    """Whether the tensors take more than a shape from the values."""

    def sources(x: Tensor) -> list[Tensor]:
        if not x.owner or isinstance(x.owner.op, Shape):
            return []
        is_broadcast = isinstance(getattr(x.owner.op, "scalar_op", None), Second)
        return x.owner.inputs[1:] if is_broadcast else x.owner.inputs

    return any(x in values for x in walk(tensors, sources))


def _on_first_quotes(node: Apply, count: Tensor) -> Tensor:
    """A pricer's values for only so many of its quotes: all of them or none."""

    def shortened(position: int, x: Tensor) -> Tensor:
        if x.owner and isinstance(x.owner.op, Grouping):
            return x.owner.op(*(each[:count] for each in x.owner.inputs))
        is_order = x.dtype == "int64"
        return x[:count] if position < 3 or is_order else x

    return node.op(*(shortened(i, x) for i, x in enumerate(node.inputs)))[0]
