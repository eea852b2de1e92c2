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
from zoo.equations.dynamics import LAM_RHO, LAM_SIGMA, Law

# What is known in advance about the shape of a model's posterior.
#
# A hint only chooses coordinates. A wrong one slows the sampler, and changes no result.


@dataclass(frozen=True)
class Hint:
    """What the sampler should know of one parameter."""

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
class Hints:
    """What the sampler should know of a model."""

    parameters: Mapping[str, Hint] = field(default_factory=dict)
    square_root_like: bool = False
    """Whether the variance's shocks have a more even size in the volatility than in its log."""
    few_dates: int = 2000
    """With fewer returns than this and no quotes, the posterior is far from normal."""
    target_accept: float = 0.9
    """That of NUTS, with quotes."""
    starts: tuple[Mapping[str, float], ...] = ()
    """If the posterior may have several modes: values from which the optimiser starts again."""

    def of(self, name: str) -> Hint:
        return self.parameters.get(name, Hint())

    def starting_at(self, values: Mapping[str, float]) -> "Hints":
        """With these as the parameters' `Hint.start`."""
        started = {name: replace(self.of(name), start=value) for name, value in values.items()}
        return replace(self, parameters={**self.parameters, **started})

    def without_options(self) -> "Hints":
        """Returns alone leave none of the options' ridges."""
        kept = {name: Hint(speed=x.speed, level=x.level) for name, x in self.parameters.items()}
        return replace(self, parameters=kept, starts=())


def square_root_hints() -> Hints:
    """Options fix kappa * theta and kappa + lam, and say nothing of kappa."""
    return Hints(_of_square_root(""), square_root_like=True)


def _of_square_root(end: str) -> dict[str, Hint]:
    """For a factor whose parameters' names have this end."""
    speed = f"kappa{end}"
    return {
        f"theta{end}": Hint(shift=lambda p: pt.log(getattr(p, speed)), speed=speed),
        f"lam{end}": Hint(shift=lambda p: getattr(p, speed)),
    }


def pair_hints(law: Law) -> Hints:
    """For two square-root factors, and any jumps at a constant rate."""
    hints = hints_of_jumps(lambda p: p.intensity, constant_rate=True) if law.jumps else {}
    for name in law.factors:
        hints |= _of_square_root(f"_{name}")
    # A factor can rest near zero while the other carries the prices, and leaves there abruptly.
    return Hints(hints, square_root_like=True, target_accept=0.95)


def jump_hints(constant_rate: bool) -> Hints:
    """For Heston's variance with jumps."""
    plain, jumps = square_root_hints(), hints_of_jumps(lambda p: p.intensity, constant_rate)
    jumps["base_intensity"] = Hint(shift=lambda p: p.lam_intensity + _log_square(p))
    return replace(plain, parameters={**plain.parameters, **jumps})


def co_jump_hints(has_rate_premium: bool) -> Hints:
    """Options fix both jumps' sizes, the variance that they add, and the drift with them in it.

    The rate's premium follows that variance if it is free, and otherwise the rate itself does.
    """

    def size(p: Values) -> Tensor:
        return p.variance_jump * pt.exp(p.lam_variance_jump)

    def tilt(p: Values) -> Tensor:
        return p.jump_slope * size(p)

    def added_level(p: Values) -> Tensor:
        return p.intensity * pt.exp(getattr(p, "lam_intensity", 0.0)) * size(p) / p.kappa

    def log_square(p: Values) -> Tensor:
        return pt.log((p.jump_mean + p.lam_jump + tilt(p)) ** 2 + p.jump_sd**2 + tilt(p) ** 2)

    hints = dict.fromkeys(["kappa", "sigma", "variance_jump"], Hint(stride=1.0))
    hints |= _of_square_root("") | {
        "theta": Hint(shift=added_level, scale=lambda p: p.kappa, is_linear=True, speed="kappa"),
        "jump_sd": Hint(power=2, leads=True, stride=1.0),
        "lam_variance_jump": Hint(shift=lambda p: pt.log(p.variance_jump)),
        "lam_jump": Hint(shift=lambda p: p.jump_mean + tilt(p)),
        "intensity": Hint(shift=None if has_rate_premium else log_square, stride=1.0),
        "lam_intensity": Hint(shift=lambda p: pt.log(p.intensity) + log_square(p)),
    }
    # Jumps can serve either wing of the smile: small rises the calls', and wide ones the puts'.
    usual = {"intensity": 1.5, "jump_mean": 0.0, "jump_slope": 0.0}
    rises, wide = {"lam_jump": 0.03, "jump_sd": 0.01}, {"lam_jump": -0.02, "jump_sd": 0.04}
    return Hints(
        hints,
        square_root_like=True,
        # Where the jumps alone explain the prices, the variance rests near zero. At 0.95 about one
        # step in 2,000 diverges on real quotes, and a second run costs three times the first.
        target_accept=0.98,
        starts=(usual | rises, usual | wide),
    )


def hints_of_jumps(intensity: Callable[[Values], Tensor], constant_rate: bool) -> dict[str, Hint]:
    """Options fix the jumps' risk-neutral mean, and the variance J or J v that they add.

    Their real-world rate is about the `intensity`, or that times v.
    """

    def log_added(p: Values) -> Tensor:
        return pt.log(intensity(p)) + _log_square(p)

    def volatility(log_j: Tensor) -> Tensor:
        """Quotes fix v (1 + J), so it follows 1 / sqrt(1 + J). Less 1, that keeps its digits."""
        return pt.expm1(-pt.softplus(log_j) / 2)

    return {
        "jump_sd": Hint(power=2, leads=True),
        "lam_jump": Hint(shift=lambda p: p.jump_mean),
        "lam_intensity": Hint(shift=log_added, level=None if constant_rate else volatility),
    }


def _log_square(p: Values) -> Tensor:
    """Of a jump's risk-neutral mean square."""
    return pt.log((p.jump_mean + p.lam_jump) ** 2 + p.jump_sd**2)


def log_linear_hints(intercept: Callable[[Values], Tensor]) -> Hints:
    """Options fix the risk-neutral intercept and slope. Steps in log v meet no bound at zero."""
    parameters = {
        "theta": Hint(speed="kappa"),
        "lam0": Hint(shift=lambda p: -intercept(p)),
        "lam1": Hint(shift=lambda p: p.kappa),
    }
    return Hints(parameters, few_dates=500)


def with_extras(hints: Hints, law: Law, extras: Sequence[Parameter]) -> Hints:
    """Options fix their own diffusion and leverage, and leave the path's to the path."""
    usual = pt.constant(0.03, dtype="float64")
    shifts = {
        LAM_SIGMA: Hint(shift=lambda p: pt.log(law.diffusion(usual[None], p)[0])),
        LAM_RHO: Hint(shift=lambda p: pt.arctanh(p.rho)),
    }
    added = {each.name: shifts[each] for each in extras if each in shifts}
    return replace(hints, parameters={**hints.parameters, **added})


def hints_for_power(power: float, parameters: Mapping[str, Hint] | None = None) -> Hints:
    """For any law whose diffusion grows as this power of the variance."""
    return Hints(parameters or {}, square_root_like=power < 0.7)


# The coordinates in which NUTS sees the parameters.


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
    def cuts_ridge(self) -> bool:
        """Whether the parameter has both a shift and a bound."""
        bounded = self.parameter.limit or np.isfinite(self._ends()).any()
        return bool(self.hint.shift and bounded)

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
        return self.hint.shift(p) if self.hint.shift else 0.0

    def scale(self, p: Values) -> Tensor | float:
        return self.hint.scale(p) if self.hint.scale else 1.0

    def speed_among(self, earlier: Sequence["Coordinate"]) -> int | None:
        """Where the coordinate that makes a funnel with this one stands, if there is one."""
        names = [each.parameter.name for each in earlier for _ in range(each.parameter.size)]
        funnelled = self.hint.speed in names and not self.hint.shift
        return names.index(str(self.hint.speed)) if funnelled else None

    def identified(self, p: Values) -> Tensor:
        """The coordinate as it would be without bounds."""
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
        if self.hint.scale:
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
