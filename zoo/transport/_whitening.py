"""A triangular map from the Laplace approximation, which centres and decorrelates the coordinates.

A parameter that runs along a shift's ridge is left to the returns, and its law is far from normal,
so its coordinate is also warped.

The faster a variance reverts, the better a sample shows its long-run level. That funnel is undone
by a precision for the level that is quadratic in the speed.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import integrate, interpolate, special

from zoo.backend import FittedTransform, Tensor, flatten, interpreted, unflatten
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
from zoo.transport._coordinates import Coordinate, arrange

# A monotone spline that turns a standard normal into a given law on the line.
#
# It is the rational-quadratic spline of Gregory and Delbourgo, with straight tails. Its table has
# the values at `KNOTS`, and then the slopes there.


KNOTS = np.arange(-4.0, 5.0)
IDENTITY = np.r_[KNOTS, np.ones_like(KNOTS)]
_DROP = 13.0  # in log density, a little past the last knot


def _segment(table: Tensor, index: Tensor) -> tuple[Tensor, ...]:
    """A segment's first knot, first value, rise, and the slopes at its ends."""
    k, n = pt.clip(index.astype("int64"), 0, len(KNOTS) - 2), len(KNOTS)
    return k + KNOTS[0], table[k], table[k + 1] - table[k], table[n + k], table[n + k + 1]


def warp(z: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """The spline at z, and the log of its slope."""
    inside = pt.clip(z, KNOTS[0], KNOTS[-1])
    knot, first, rise, left, right = _segment(table, inside - KNOTS[0])
    t = inside - knot
    below = rise + (left + right - 2 * rise) * t * (1 - t)
    slope = (right * t**2 + 2 * rise * t * (1 - t) + left * (1 - t) ** 2) * (rise / below) ** 2
    value = first + rise * t * (rise * t + left * (1 - t)) / below
    return value + slope * (z - inside), pt.log(slope)


def unwarp(x: Tensor, table: Tensor) -> Tensor:
    """The inverse of `warp`."""
    values = table[: len(KNOTS)]
    inside = pt.clip(x, values[0], values[-1])
    knot, first, rise, left, right = _segment(table, (values <= inside).sum() - 1)
    part, bow = inside - first, left + right - 2 * rise
    a, b = rise * (rise - left) + part * bow, rise * left - part * bow
    t = 2 * rise * part / (b + pt.sqrt(b**2 + 4 * a * rise * part))
    return knot + t + (x - inside) / pt.switch(x < inside, left, right)


def fit_warp(log_density: Callable[[float], float]) -> np.ndarray:
    """The table for a law with one mode, not far from zero. It may end steeply."""
    seen: dict[float, float] = {}

    def drop(x: float) -> float:
        if x not in seen:
            seen[x] = np.nan_to_num(log_density(x), nan=-np.inf, neginf=-np.inf)
        return max(seen.values()) - seen[x]

    if not np.isfinite(drop(0.0)):
        return IDENTITY
    for sign in (-1, 1):
        for far in sign * 1.5 ** np.arange(-2, 12):
            if drop(far) > _DROP:
                break
    # Halve each interval over which the law changes by over half a normal standard deviation,
    # and those that may hide the mode.
    for _ in range(10):
        x = np.array(sorted(seen))
        depth = np.sqrt(2 * np.minimum([drop(each) for each in x], 1.5 * _DROP))
        least = np.minimum(depth[1:], depth[:-1])
        coarse = (np.abs(np.diff(depth)) > 0.5) & (least < 5) | (least == 0)
        for middle in (x[1:] + x[:-1])[coarse] / 2:
            drop(middle)
    x = np.array(sorted(seen))
    curve = interpolate.PchipInterpolator(x, np.minimum([drop(each) for each in x], 3 * _DROP))
    grid = np.interp(np.linspace(0, len(x) - 1, 2000), np.arange(len(x)), x)
    density = np.exp(-curve(grid))
    mass = integrate.cumulative_trapezoid(density, grid, initial=0)
    values = np.interp(special.ndtr(KNOTS) * mass[-1], mass, grid)
    height = np.exp(-(KNOTS**2) / 2) / np.sqrt(2 * np.pi)
    return np.r_[values, height * mass[-1] * np.exp(curve(values))]


# A triangular map from the Laplace approximation, which centres and decorrelates the coordinates.


class Whitening:
    """The map for all of a model's parameters.

    Parameters
    ----------
    p
        The fixed parameters. The model adds each of the others as it creates them, in `order`.
    coordinates
        Those of the others. One with a hierarchical prior keeps its own transform, and is not
        named in `plain`.

    Attributes
    ----------
    free, whitened
        All the coordinates, and the plain ones, in order.
    warped
        The names of those whose law the Laplace approximation has to trace.
    """

    def __init__(
        self, p: Values, coordinates: Sequence[Coordinate] = (), plain: Collection[str] = ()
    ) -> None:
        named = {each.parameter.name: each for each in coordinates}
        order, self.warped = arrange([*vars(p), *named], [named[x] for x in named if x in plain])
        self.p, self.free = p, [named[name] for name in order if name in named]
        self.whitened = [each for each in self.free if each.parameter.name in plain]
        self._sizes = [each.parameter.size for each in self.whitened]
        count = sum(self._sizes)
        table = whitening_table(self._sizes, np.zeros(count), np.eye(count))
        self._table = pytensor.shared(table, "whitening", shape=table.shape)

    def transform(self, coordinate: Coordinate) -> "Whitened":
        """The transform of the next parameter, which sees those already in `p`."""
        so_far = self.whitened[: self.whitened.index(coordinate) + 1]
        warped = coordinate.parameter.name in self.warped
        return Whitened(self._table, so_far, list(vars(self.p)), warped)

    def set(self, centre: np.ndarray, root: np.ndarray, bends: np.ndarray | None = None) -> None:
        """Store the `whitening_table` of these arguments."""
        self._table.set_value(whitening_table(self._sizes, centre, root, bends))

    def coordinates(self) -> Callable[..., list[np.ndarray]]:
        """A function of one vector of the free parameters.

        It gives each one's coordinate, the same without its shift, and the same without bounds.
        """
        vector, shapes = pt.dvector(), {x.parameter.name: x.parameter.shape for x in self.free}
        p = Values(**vars(self.p) | unflatten(vector, vars(self.p), shapes))
        own = [[x.of(p), x.unplaced(x.of(p), p), x.identified(p)] for x in self.free]
        return interpreted([vector], [flatten([each[i] for each in own]) for i in range(3)])


class Whitened(FittedTransform):
    """``coordinate = centre + weights @ deviations of the earlier coordinates + root @ z``.

    The parameter's rows of the table hold the weights, then the lower-triangular root. The last
    row holds every centre, and the one before is 1 once bounds that cut a ridge are narrow. Before
    that stand the tables that warp z, and before those the two coefficients of any funnel.
    """

    name = "white"
    ndim_supp = 0

    def __init__(
        self, table: Tensor, coordinates: list[Coordinate], parents: list[str], warped: bool
    ) -> None:
        self.table, self.parents = table, parents
        *self.earlier, self.coordinate = coordinates
        start, record = sum(each.parameter.size for each in self.earlier), self.coordinate.parameter
        self.rows = slice(start, start + record.size) if record.labels else start
        self.warp = table[-2 - len(IDENTITY) : -2, start] if warped else None
        self.funnel = [table[-4 - len(IDENTITY) + i, start] for i in range(2)]

    def arrays(self) -> list[Tensor]:
        return [self.table, *self.coordinate.arrays()]

    def zero(self) -> Tensor:
        return pt.zeros_like(self.table[-1, self.rows])

    def _line(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Values, Tensor | None]:
        """The centre, the root, the earlier parameters, and any unusual softness of the bounds."""
        self.ready()
        p = Values(**dict(zip(self.parents, inputs[1:], strict=True)))
        column, deviations, precision = 0, [], None
        speed = self.coordinate.speed_among(self.earlier)
        for coordinate in self.earlier:
            parent = coordinate.parameter
            at = slice(column, column + parent.size) if parent.labels else column
            position = coordinate.identified(p) if coordinate.cuts_ridge else coordinate.of(p)
            deviation = position - self.table[-1, at]
            # Drifts, and so prices, are nearer linear in a positive parameter than in its log.
            is_real = self.coordinate.parameter.domain == REAL
            is_level = parent.positive and (is_real or coordinate.reparameterisation.shift)
            power = coordinate.reparameterisation.power or int(bool(is_level))
            deviations.append(pt.expm1(power * deviation) / power if power else deviation)
            if column == speed:
                growth = pt.expm1(deviation)
                precision = 1 + growth * (self.funnel[0] + self.funnel[1] * (growth + 2))
            column += parent.size
        centre = self.table[-1, self.rows]
        if centre.ndim or column > len(deviations):
            centre += (self.table[self.rows, :column] * flatten(deviations)).sum(axis=-1)
        else:  # scalars fuse into one small loop-free function
            centre = sum((self.table[self.rows, i] * x for i, x in enumerate(deviations)), centre)
        root = self.table[self.rows, self.rows]
        if precision is not None:
            root /= pt.sqrt(precision)
        if not self.coordinate.cuts_ridge:
            return centre, root, p, None
        (bounds, usual), narrow = self.coordinate.bounds(p), self.table[-2, self.rows]
        unshifted = self.coordinate.unplaced(centre, p)
        width = (
            root / self.coordinate.scale(p) if self.coordinate.reparameterisation.scale else root
        )
        for bound, sign in bounds:
            # A normal law centred d deviations behind a bound lies about 1 / (1 + d) of one before.
            behind = pt.softplus(sign * (bound - unshifted) / width)
            centre += narrow * sign * root * (behind - pt.log1p(behind))
        return centre, root, p, pt.switch(narrow, width, usual)

    def value(self, z: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The parameter at z, and the log of its derivative."""
        centre, root, p, width = self._line(inputs)
        z, log_warp = (z, 0.0) if self.warp is None else warp(z, self.warp)
        step, scale = ((root * z).sum(axis=1), pt.diagonal(root)) if z.ndim else (root * z, root)
        value, log_slope = self.coordinate.value(centre + step, p, width)
        return value, log_slope + log_warp + pt.log(scale)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, root, p, width = self._line(inputs)
        setattr(p, self.coordinate.parameter.name, value)
        step = self.coordinate.of(p, width) - centre
        z = pt.linalg.solve_triangular(root, step, lower=True) if value.ndim else step / root
        return z if self.warp is None else unwarp(z, self.warp)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.value(value, inputs)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.value(value, inputs)[1]


def whitening_table(
    sizes: Sequence[int], centre: np.ndarray, root: np.ndarray, bends: np.ndarray | None = None
) -> np.ndarray:
    """The table under which the coordinates are ``centre + root @ z``, for a triangular root.

    `bends` is like the result of `unbent`. Giving it also narrows the bounds that cut a ridge.
    """
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    own = root * (blocks[:, None] == blocks)
    weights = -(own @ np.linalg.inv(root)) * (blocks[:, None] > blocks)
    narrow = np.full(len(centre), bends is not None)
    bends = unbent(len(centre)) if bends is None else bends
    return np.vstack([weights + own, bends, narrow, centre])


def unbent(count: int) -> np.ndarray:
    """A column for each coordinate: a funnel's two coefficients, then a warp. These do nothing."""
    return np.outer(np.r_[0, 0, IDENTITY], np.ones(count))


# Coordinates for a full covariance of pricing errors over many buckets.
#
# A change of the variance moves each bucket's error by that bucket's *loading*. So quotes show only
# the *contrasts*: each error, less its loading's share of the last bucket's. How the last error
# depends on those is left to the path's own law, which says little. In scales and correlations that
# is a curved ridge, with a dimension for each bucket.
#
# The coordinates are those of a regression of each contrast on the earlier ones, and of the last
# error on them all (Pourahmadi, 1999): the logs of the residuals' deviations, then the
# coefficients. They are nearly normal, and the path follows them in a straight line.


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

    def of_reference(
        self, likelihoods: Sequence[Any], v: Tensor, p: Values
    ) -> dict[Tensor, Tensor]:
        quotes = next(each for each in likelihoods if isinstance(each, Quotes))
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
