"""The coordinates in which NUTS sees the parameters.

A parameter's *coordinate* is its log, artanh or value, as its domain suggests, plus the `shift`
that makes it something the options identify. A triangular map from the pilot fit then centres and
decorrelates the coordinates. The priors stay on the parameters themselves.

A parameter that runs along a shift's ridge is left to the returns, and its law is far from normal,
so its coordinate is also warped. A bounded prior on a shifted parameter cuts across the ridge. Its
walls are then made as narrow as the ridge, so that they do not bend it.

The faster a variance reverts, the better a sample shows its long-run level. That funnel is undone
by a precision for the level that is quadratic in the speed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from zoo.models._evaluate import Tensor, flatten
from zoo.models._guided import Guide
from zoo.models._priors import CORRELATION, REAL, Interval, Parameter, Values
from zoo.models._warp import IDENTITY, unwarp, warp


@dataclass(frozen=True)
class Coordinate:
    """A smooth one-to-one map between a prior's support and the real line."""

    parameter: Parameter
    support: Interval
    typical: float = 0.0
    """A point well inside the support."""

    def _link(self, value: Any, module: Any = pt) -> Any:
        if self.parameter.positive:
            return module.log(value)
        return module.arctanh(value) if self.parameter.domain == CORRELATION else value

    def _ends(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self._link(np.array(self.support), np)

    @property
    def cuts_ridge(self) -> bool:
        """Whether the parameter has both a shift and a wall."""
        walled = self.parameter.limit or np.isfinite(self._ends()).any()
        return bool(self.parameter.shift and walled)

    def walls(self, p: Values) -> tuple[list[tuple[Any, float]], float]:
        """The finite ends of the linked support with their inward signs, and their softness.

        Soft walls, unlike a logit, leave the interior linear, so a shift still follows its ridge.
        """
        low, high = self._ends()
        walls = [(float(end), sign) for end, sign in ((low, 1.0), (high, -1.0)) if np.isfinite(end)]
        if limit := self.parameter.limit:
            sign, at = -1.0 if limit.is_upper else 1.0, self._link(limit.at(p))
            return [(sign * pt.maximum(sign * at, sign * walls[0][0]) if walls else at, sign)], 0.2
        if walls and self.parameter.domain == REAL:
            return walls, min(abs(self.typical - wall) for wall, _ in walls) / 10
        return walls, float(min(high - low, 1.0)) / 5

    def shift(self, p: Values) -> Tensor | float:
        return self.parameter.shift(p) if self.parameter.shift else 0.0

    def speed_among(self, earlier: Sequence["Coordinate"]) -> int | None:
        """Where the coordinate that makes a funnel with this one stands, if there is one."""
        names = [each.parameter.name for each in earlier for _ in range(each.parameter.size)]
        funnelled = self.parameter.speed in names and not self.parameter.shift
        return names.index(str(self.parameter.speed)) if funnelled else None

    def identified(self, p: Values) -> Tensor:
        """The coordinate as it would be without walls."""
        return self._link(getattr(p, self.parameter.name)) + self.shift(p)

    def level(self, identified: Tensor) -> Tensor:
        """What the path follows in a straight line. A positive parameter's undoes its log."""
        if self.parameter.level:
            return self.parameter.level(identified)
        power = self.parameter.power or 1
        return pt.exp(power * identified) if self.parameter.positive else identified

    def of(self, p: Values, width: Tensor | None = None) -> Tensor:
        """The coordinate at the parameters p. `width` replaces the walls' usual softness."""
        linked = free = self._link(getattr(p, self.parameter.name))
        walls, usual = self.walls(p)
        width = usual if width is None else width
        for wall, sign in walls:
            free += sign * width * pt.log(-pt.expm1(sign * (wall - linked) / width))
        return free + self.shift(p)

    def value(self, coordinate: Tensor, p: Values, width: Tensor | None) -> tuple[Tensor, Tensor]:
        """The parameter at a coordinate, given the earlier ones, and the log of its derivative."""
        linked = free = coordinate - self.shift(p)
        walls, usual = self.walls(p)
        width, log_slope = usual if width is None else width, 0.0
        for wall, sign in walls:
            linked += sign * width * pt.softplus(sign * (wall - free) / width)
            log_slope -= pt.softplus(sign * (wall - free) / width)
        if len(walls) == 2:
            log_slope += pt.log(-pt.expm1((walls[0][0] - walls[1][0]) / width))
        if self.parameter.positive:
            return pt.exp(linked), log_slope + linked
        if self.parameter.domain == CORRELATION:
            return pt.tanh(linked), log_slope - 2 * pt.log(pt.cosh(linked))
        return linked, log_slope


def arrange(names: Sequence[str], coordinates: Sequence[Coordinate]) -> tuple[list[str], set[str]]:
    """An order for the parameters, and those of them that run along a ridge.

    One whose wall cuts a ridge comes as early as it can. Given more parameters it would be known
    more closely, and its wall would be steeper and lie aslant. One with a `power` comes first.
    """
    order, along, p = list(names), set(), Values(**{name: pt.dscalar(name) for name in names})
    for each in (each for each in coordinates if each.parameter.shift):
        name, limit = each.parameter.name, each.parameter.limit
        graphs = [each.shift(p), limit.at(p)] if limit else [each.shift(p)]
        needs = {variable.name for variable in ancestors(graphs)} & set(names)
        along |= needs
        if each.cuts_ridge:
            order.remove(name)
            order.insert(1 + max(map(order.index, needs)), name)
    leaders = {x.parameter.name for x in coordinates if x.parameter.power} & along
    return sorted(order, key=lambda name: name not in leaders), along


class Whitened(Guide):
    """``coordinate = centre + weights @ deviations of the earlier coordinates + root @ z``.

    The parameter's rows of the table hold the weights, then the lower-triangular root. The last
    row holds every centre, and the one before is 1 once walls that cut a ridge are narrow. Before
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
        return [self.table]

    def zero(self) -> Tensor:
        return pt.zeros_like(self.table[-1, self.rows])

    def _line(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Values, Tensor | None]:
        """The centre, the root, the earlier parameters, and the walls' softness if not as usual."""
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
            is_level = parent.positive and (
                self.coordinate.parameter.domain == REAL or parent.shift
            )
            power = parent.power or int(bool(is_level))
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
        (walls, usual), narrow = self.coordinate.walls(p), self.table[-2, self.rows]
        unshifted = centre - self.coordinate.shift(p)
        for wall, sign in walls:
            # A normal law centred d deviations behind a wall lies about 1 / (1 + d) of one before.
            behind = pt.softplus(sign * (wall - unshifted) / root)
            centre += narrow * sign * root * (behind - pt.log1p(behind))
        return centre, root, p, pt.switch(narrow, root, usual)

    def _value(self, z: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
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
        return self._value(value, inputs)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._value(value, inputs)[1]


def whitening_table(
    sizes: Sequence[int], centre: np.ndarray, root: np.ndarray, bends: np.ndarray | None = None
) -> np.ndarray:
    """The table under which the coordinates are ``centre + root @ z``, for a triangular root.

    `bends` is like the result of `unbent`. Giving it also narrows the walls that cut a ridge.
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
