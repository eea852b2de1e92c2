"""The coordinates in which NUTS sees the parameters.

A parameter's *coordinate* is its log, artanh or value, as its domain suggests, plus the `shift`
that makes it something the options identify. A triangular map from the pilot fit then centres and
decorrelates the coordinates. The priors stay on the parameters themselves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from zoo.models._evaluate import Tensor, flatten
from zoo.models._guided import Guide
from zoo.models._priors import CORRELATION, REAL, Interval, Parameter, Values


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

    def _walls(self, p: Values) -> tuple[list[tuple[Any, float]], float]:
        """The finite ends of the linked support with their inward signs, and their softness.

        Soft walls, unlike a logit, leave the interior linear, so a shift still follows its ridge.
        """
        with np.errstate(divide="ignore"):
            low, high = self._link(np.array(self.support), np)
        walls = [(float(end), sign) for end, sign in ((low, 1.0), (high, -1.0)) if np.isfinite(end)]
        if limit := self.parameter.limit:
            sign, at = -1.0 if limit.is_upper else 1.0, self._link(limit.at(p))
            return [(sign * pt.maximum(sign * at, sign * walls[0][0]) if walls else at, sign)], 0.2
        if walls and self.parameter.domain == REAL:
            return walls, min(abs(self.typical - wall) for wall, _ in walls) / 10
        return walls, float(min(high - low, 1.0)) / 5

    def shift(self, p: Values) -> Tensor | float:
        return self.parameter.shift(p) if self.parameter.shift else 0.0

    def identified(self, p: Values) -> Tensor:
        """The coordinate as it would be without walls."""
        return self._link(getattr(p, self.parameter.name)) + self.shift(p)

    def of(self, p: Values) -> Tensor:
        """The coordinate at the parameters p."""
        linked = free = self._link(getattr(p, self.parameter.name))
        walls, width = self._walls(p)
        for wall, sign in walls:
            free += sign * width * pt.log(-pt.expm1(sign * (wall - linked) / width))
        return free + self.shift(p)

    def value(self, coordinate: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """The parameter at a coordinate, given the earlier ones, and the log of its derivative."""
        linked = free = coordinate - self.shift(p)
        walls, width = self._walls(p)
        log_slope = 0.0
        for wall, sign in walls:
            linked += sign * width * pt.softplus(sign * (wall - free) / width)
            log_slope -= pt.softplus(sign * (wall - free) / width)
        if len(walls) == 2:
            log_slope += math.log(-math.expm1((walls[0][0] - walls[1][0]) / width))
        if self.parameter.positive:
            return pt.exp(linked), log_slope + linked
        if self.parameter.domain == CORRELATION:
            return pt.tanh(linked), log_slope - 2 * pt.log(pt.cosh(linked))
        return linked, log_slope


class Whitened(Guide):
    """``coordinate = centre + weights @ deviations of the earlier coordinates + root @ z``.

    The parameter's rows of the table hold the weights, then the lower-triangular root. The last
    row holds every centre.
    """

    name = "white"
    ndim_supp = 0

    def __init__(self, table: Tensor, coordinates: list[Coordinate], parents: list[str]) -> None:
        self.table, self.parents = table, parents
        *self.earlier, self.coordinate = coordinates
        start, record = sum(each.parameter.size for each in self.earlier), self.coordinate.parameter
        self.rows = slice(start, start + record.size) if record.labels else start

    def arrays(self) -> list[Tensor]:
        return [self.table]

    def zero(self) -> Tensor:
        return pt.zeros_like(self.table[-1, self.rows])

    def _line(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Values]:
        p = Values(**dict(zip(self.parents, inputs[1:], strict=True)))
        column, deviations = 0, []
        for coordinate in self.earlier:
            parent = coordinate.parameter
            at = slice(column, column + parent.size) if parent.labels else column
            deviation = coordinate.of(p) - self.table[-1, at]
            # Drifts, and so prices, are nearer linear in a positive parameter than in its log.
            is_level = parent.positive and (
                self.coordinate.parameter.domain == REAL or parent.shift
            )
            deviations.append(pt.expm1(deviation) if is_level else deviation)
            column += parent.size
        centre = self.table[-1, self.rows]
        if centre.ndim or column > len(deviations):
            centre += (self.table[self.rows, :column] * flatten(deviations)).sum(axis=-1)
        else:  # scalars fuse into one small loop-free function
            centre = sum((self.table[self.rows, i] * x for i, x in enumerate(deviations)), centre)
        return centre, self.table[self.rows, self.rows], p

    def _value(self, z: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        centre, root, p = self._line(inputs)
        step, scale = ((root * z).sum(axis=1), pt.diagonal(root)) if z.ndim else (root * z, root)
        value, log_slope = self.coordinate.value(centre + step, p)
        return value, log_slope + pt.log(scale)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, root, p = self._line(inputs)
        setattr(p, self.coordinate.parameter.name, value)
        step = self.coordinate.of(p) - centre
        return pt.linalg.solve_triangular(root, step, lower=True) if value.ndim else step / root

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._value(value, inputs)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._value(value, inputs)[1]


def whitening_table(sizes: Sequence[int], centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The table under which the coordinates are ``centre + root @ z``, for a triangular root."""
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    own = root * (blocks[:, None] == blocks)
    weights = -(own @ np.linalg.inv(root)) * (blocks[:, None] > blocks)
    return np.vstack([weights + own, centre])
