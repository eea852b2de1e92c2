"""The coordinates in which NUTS sees the parameters.

A parameter's *coordinate* is its log, artanh or value, as its domain suggests, plus the `shift`
that makes it something the options identify. The priors stay on the parameters themselves.

A bounded prior on a shifted parameter cuts across the shift's ridge. Its walls are then made as
narrow as the ridge, so that they do not bend it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from zoo.backend import Tensor
from zoo.equations import CORRELATION, REAL, Interval, Parameter, Values
from zoo.geometry._hints import Hint


@dataclass(frozen=True)
class Coordinate:
    """A smooth one-to-one map between a prior's support and the real line."""

    parameter: Parameter
    support: Interval
    typical: float = 0.0
    """A point well inside the support."""
    hint: Hint = field(default_factory=Hint)

    def start(self) -> np.ndarray:
        """A typical value for each of the parameter's elements."""
        start, (low, high) = self.hint.start, self.support
        is_allowed = start is not None and low < start < high
        return np.full(self.parameter.size, start if is_allowed else self.typical)

    def arrays(self) -> list[Tensor]:
        """Any shared variables that the map reads."""
        return []

    def of_reference(self, witnesses: Sequence[Any], v: Tensor, p: Values) -> dict[Tensor, Tensor]:
        """How the pilot fit fills those from its path."""
        return {}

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
        return bool(self.hint.shift and walled)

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
        return self.hint.shift(p) if self.hint.shift else 0.0

    def scale(self, p: Values) -> Tensor | float:
        return self.hint.scale(p) if self.hint.scale else 1.0

    def speed_among(self, earlier: Sequence["Coordinate"]) -> int | None:
        """Where the coordinate that makes a funnel with this one stands, if there is one."""
        names = [each.parameter.name for each in earlier for _ in range(each.parameter.size)]
        funnelled = self.hint.speed in names and not self.hint.shift
        return names.index(str(self.hint.speed)) if funnelled else None

    def identified(self, p: Values) -> Tensor:
        """The coordinate as it would be without walls."""
        return self._placed(self._link(getattr(p, self.parameter.name)), p)

    def _placed(self, linked: Tensor, p: Values) -> Tensor:
        shifted = linked + self.shift(p)
        return shifted * self.scale(p) if self.hint.scale else shifted

    def unplaced(self, coordinate: Tensor, p: Values) -> Tensor:
        """A coordinate without its shift and scale."""
        return (coordinate / self.scale(p) if self.hint.scale else coordinate) - self.shift(p)

    def level(self, identified: Tensor) -> Tensor:
        """What the path follows in a straight line. A positive parameter's undoes its log."""
        if self.hint.level:
            return self.hint.level(identified)
        power = self.hint.power or 1
        return pt.exp(power * identified) if self.parameter.positive else identified

    def of(self, p: Values, width: Tensor | None = None) -> Tensor:
        """The coordinate at the parameters p. `width` replaces the walls' usual softness."""
        linked = free = self._link(getattr(p, self.parameter.name))
        walls, usual = self.walls(p)
        width = usual if width is None else width
        for wall, sign in walls:
            free += sign * width * pt.log(-pt.expm1(sign * (wall - linked) / width))
        return self._placed(free, p)

    def value(self, coordinate: Tensor, p: Values, width: Tensor | None) -> tuple[Tensor, Tensor]:
        """The parameter at a coordinate, given the earlier ones, and the log of its derivative."""
        linked = free = self.unplaced(coordinate, p)
        walls, usual = self.walls(p)
        width, log_slope = usual if width is None else width, 0.0
        if self.hint.scale:
            log_slope -= pt.log(self.scale(p))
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
    more closely, and its wall would be steeper and lie aslant. One that `leads` comes first.
    """
    order, p = list(names), Values(**{name: pt.dscalar(name) for name in names})
    along = {each.parameter.name for each in coordinates if each.hint.is_wide}
    cutting: dict[str, set[str]] = {}
    for each in (each for each in coordinates if each.hint.shift):
        name, limit = each.parameter.name, each.parameter.limit
        graphs = [each.shift(p), limit.at(p)] if limit else [each.shift(p)]
        needs = {variable.name for variable in ancestors(graphs)} & set(names)
        along |= needs
        if each.cuts_ridge:
            cutting[name] = needs
    # One that needs another of these is placed after that has found its own place.
    for name in sorted(cutting, key=lambda name: bool(cutting[name] & cutting.keys())):
        order.remove(name)
        order.insert(1 + max(map(order.index, cutting[name]), default=-1), name)
    leaders = {x.parameter.name for x in coordinates if x.hint.leads} & along
    return sorted(order, key=lambda name: name not in leaders), along
