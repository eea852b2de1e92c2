"""The coordinates in which NUTS sees the parameters.

A parameter's *coordinate* is its log, artanh or value, as its domain suggests, plus the `shift`
that makes it something the options identify. The priors stay on the parameters themselves.

A bounded prior on a shifted parameter cuts across the shift's ridge. Its bounds are then made as
narrow as the ridge, so that they do not bend it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from zoo.backend import Tensor
from zoo.equations import CORRELATION, REAL, Interval, Parameter, Values
from zoo.equations.dynamics import LAM_RHO, LAM_SIGMA, Dynamics

# What is known in advance about the shape of a model's posterior.
#
# It only chooses coordinates. A wrong choice slows the sampler, and changes no result.


@dataclass(frozen=True)
class Reparameterisation:
    """How one parameter becomes a coordinate."""

    shift: Callable[[Values], Tensor] | None = None
    """What to add to the parameter (to its log, if positive) to get what options identify."""
    scale: Callable[[Values], Tensor] | None = None
    """What to multiply that sum by. It is positive."""
    is_linear: bool = False
    """Whether the shift goes with the parameter itself, even if that is positive."""
    power: float | None = None
    """If a ridge takes later parameters along with it: the power in which that is straight."""
    leads: bool = False
    """Whether that ridge takes all the others along, so that this parameter should come first."""
    is_wide: bool = False
    """Whether it runs along a ridge that no shift names."""
    speed: str | None = None
    """If it is a long-run level: the speed of reversion, which makes a funnel with it."""
    level: Callable[[Tensor], Tensor] | None = None
    """The function of its coordinate in which quotes move the path straight, if not the usual."""
    stride: float = 4.0
    """If it is positive: the most that one round of the optimiser may change its log. Pricing far
    from any market can take seconds."""
    start: float | None = None
    """Where the optimiser starts if the prior allows it, in place of the prior's middle."""


@dataclass(frozen=True)
class Geometry:
    """What the sampler should know of a model's posterior."""

    parameters: Mapping[str, Reparameterisation] = field(default_factory=dict)
    square_root_like: bool = False
    """Whether the variance's shocks have a more even size in the volatility than in its log."""
    few_dates: int = 2000
    """With fewer returns than this and no quotes, the posterior is far from normal."""
    target_accept: float = 0.9
    """That of NUTS, with quotes."""
    starts: tuple[Mapping[str, float], ...] = ()
    """If the posterior may have several modes: values from which the optimiser starts again."""

    def of(self, name: str) -> Reparameterisation:
        return self.parameters.get(name, Reparameterisation())

    def adding(self, parameters: Mapping[str, Reparameterisation]) -> "Geometry":
        return replace(self, parameters={**self.parameters, **parameters})

    def starting_at(self, values: Mapping[str, float]) -> "Geometry":
        """With these as the parameters' `Reparameterisation.start`."""
        return self.adding({name: replace(self.of(name), start=x) for name, x in values.items()})

    def without_options(self) -> "Geometry":
        """Returns alone leave none of the options' ridges."""
        kept = {
            name: Reparameterisation(speed=x.speed, level=x.level)
            for name, x in self.parameters.items()
        }
        return replace(self, parameters=kept, starts=())

    def with_extras(self, dynamics: Dynamics, extras: Sequence[Parameter]) -> "Geometry":
        """Options fix their own diffusion and leverage, and leave the path's to the path."""
        usual = pt.constant([0.03], dtype="float64")
        shifts = {
            LAM_SIGMA: Reparameterisation(shift=lambda p: pt.log(dynamics.diffusion(usual, p)[0])),
            LAM_RHO: Reparameterisation(shift=lambda p: pt.arctanh(p.rho)),
        }
        return self.adding({each.name: shifts[each] for each in extras if each in shifts})

    @classmethod
    def for_power(
        cls, power: float, parameters: Mapping[str, Reparameterisation] | None = None
    ) -> "Geometry":
        """For any diffusion that grows as this power of the variance."""
        return cls(parameters or {}, square_root_like=power < 0.7)


@dataclass(frozen=True)
class Coordinate:
    """A smooth one-to-one map between a prior's support and the real line."""

    parameter: Parameter
    support: Interval
    typical: float = 0.0
    """A point well inside the support."""
    reparameterisation: Reparameterisation = field(default_factory=Reparameterisation)

    def __post_init__(self) -> None:
        if self.reparameterisation.is_linear:  # the support's ends then count as bounds
            object.__setattr__(self, "parameter", replace(self.parameter, domain=REAL))

    def start(self) -> np.ndarray:
        """A typical value for each of the parameter's elements."""
        start, (low, high) = self.reparameterisation.start, self.support
        is_allowed = start is not None and low < start < high
        return np.full(self.parameter.size, start if is_allowed else self.typical)

    def arrays(self) -> list[Tensor]:
        """Any shared variables that the map reads."""
        return []

    def of_reference(
        self, likelihoods: Sequence[Any], v: Tensor, p: Values
    ) -> dict[Tensor, Tensor]:
        """How the Laplace approximation fills those from its path."""
        return {}

    def _link(self, value: Any, module: Any = pt) -> Any:
        if self.parameter.positive:
            return module.log(value)
        return module.arctanh(value) if self.parameter.domain == CORRELATION else value

    def _ends(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self._link(np.array(self.support), np)

    @property
    def is_bounded(self) -> bool:
        return bool(self.parameter.limit or np.isfinite(self._ends()).any())

    @property
    def cuts_ridge(self) -> bool:
        """Whether the parameter has both a shift and a bound."""
        return bool(self.reparameterisation.shift) and self.is_bounded

    def bounds(self, p: Values) -> tuple[list[tuple[Any, float]], float]:
        """The finite ends of the linked support with their inward signs, and their softness.

        Soft bounds, unlike a logit, leave the interior linear, so a shift still follows its ridge.
        """
        low, high = self._ends()
        bounds = [
            (float(end), sign) for end, sign in ((low, 1.0), (high, -1.0)) if np.isfinite(end)
        ]
        if limit := self.parameter.limit:
            sign, at = -1.0 if limit.is_upper else 1.0, self._link(limit.at(p))
            return [
                (sign * pt.maximum(sign * at, sign * bounds[0][0]) if bounds else at, sign)
            ], 0.2
        if bounds and self.parameter.domain == REAL:
            return bounds, min(abs(self.typical - bound) for bound, _ in bounds) / 10
        return bounds, float(min(high - low, 1.0)) / 5

    def shift(self, p: Values) -> Tensor | float:
        return self.reparameterisation.shift(p) if self.reparameterisation.shift else 0.0

    def scale(self, p: Values) -> Tensor | float:
        return self.reparameterisation.scale(p) if self.reparameterisation.scale else 1.0

    def speed_among(self, earlier: Sequence["Coordinate"]) -> int | None:
        """Where the coordinate that makes a funnel with this one stands, if there is one."""
        names = [each.parameter.name for each in earlier for _ in range(each.parameter.size)]
        funnelled = self.reparameterisation.speed in names and not self.reparameterisation.shift
        return names.index(str(self.reparameterisation.speed)) if funnelled else None

    def identified(self, p: Values) -> Tensor:
        """The coordinate as it would be without bounds."""
        return self._placed(self._link(getattr(p, self.parameter.name)), p)

    def _placed(self, linked: Tensor, p: Values) -> Tensor:
        shifted = linked + self.shift(p)
        return shifted * self.scale(p) if self.reparameterisation.scale else shifted

    def unplaced(self, coordinate: Tensor, p: Values) -> Tensor:
        """A coordinate without its shift and scale."""
        return (
            coordinate / self.scale(p) if self.reparameterisation.scale else coordinate
        ) - self.shift(p)

    def level(self, identified: Tensor) -> Tensor:
        """What the path follows in a straight line. A positive parameter's undoes its log."""
        if self.reparameterisation.level:
            return self.reparameterisation.level(identified)
        power = self.reparameterisation.power or 1
        return pt.exp(power * identified) if self.parameter.positive else identified

    def of(self, p: Values, width: Tensor | None = None) -> Tensor:
        """The coordinate at the parameters p. `width` replaces the bounds' usual softness."""
        linked = free = self._link(getattr(p, self.parameter.name))
        bounds, usual = self.bounds(p)
        width = usual if width is None else width
        for bound, sign in bounds:
            free += sign * width * pt.log(-pt.expm1(sign * (bound - linked) / width))
        return self._placed(free, p)

    def value(self, coordinate: Tensor, p: Values, width: Tensor | None) -> tuple[Tensor, Tensor]:
        """The parameter at a coordinate, given the earlier ones, and the log of its derivative."""
        linked = free = self.unplaced(coordinate, p)
        bounds, usual = self.bounds(p)
        width, log_slope = usual if width is None else width, 0.0
        if self.reparameterisation.scale:
            log_slope -= pt.log(self.scale(p))
        for bound, sign in bounds:
            linked += sign * width * pt.softplus(sign * (bound - free) / width)
            log_slope -= pt.softplus(sign * (bound - free) / width)
        if len(bounds) == 2:
            log_slope += pt.log(-pt.expm1((bounds[0][0] - bounds[1][0]) / width))
        if self.parameter.positive:
            return pt.exp(linked), log_slope + linked
        if self.parameter.domain == CORRELATION:
            return pt.tanh(linked), log_slope - 2 * pt.log(pt.cosh(linked))
        return linked, log_slope


def arrange(names: Sequence[str], coordinates: Sequence[Coordinate]) -> tuple[list[str], set[str]]:
    """An order for the parameters, and those of them that run along a ridge.

    One whose bound cuts a ridge comes as early as it can. Given more parameters it would be known
    more closely, and its bound would be steeper and lie aslant. One that `leads` comes first.
    """
    order, p = list(names), Values(**{name: pt.dscalar(name) for name in names})
    along = {each.parameter.name for each in coordinates if each.reparameterisation.is_wide}
    cutting: dict[str, set[str]] = {}
    for each in (each for each in coordinates if each.reparameterisation.shift):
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
    leaders = {x.parameter.name for x in coordinates if x.reparameterisation.leads} & along
    return sorted(order, key=lambda name: name not in leaders), along
