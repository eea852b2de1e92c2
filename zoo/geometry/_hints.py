"""What is known in advance about the shape of a model's posterior.

A hint only chooses coordinates. A wrong one slows the sampler, and changes no result.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations import Parameter, Values
from zoo.equations.factors import LAM_RHO, LAM_SIGMA, Law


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
    """If it is positive: the most that one round of the pilot fit may change its log. Pricing far
    from any market can take seconds."""
    start: float | None = None
    """Where the pilot fit starts if the prior allows it, in place of the prior's middle."""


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
    """If the posterior may have several modes: values from which the pilot fit looks again."""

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
    """Options fix the risk-neutral intercept and slope. Steps in log v meet no wall at zero."""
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
