"""A step in which the variance may jump. The jump is summed out, so that NUTS applies."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._checks import Posterior
from zoo.equations._priors import Values
from zoo.equations.dynamics import CoJumps, Dynamics, faded_time
from zoo.equations.transitions._one_factor import Matched, TruncatedNormal
from zoo.equations.transitions._returns import (
    CompensatedReturns,
    Jumps,
    Kept,
    normal_rank,
    score_at,
)
from zoo.equations.transitions._transition import Around

# Returns that jump together with the variance.
#
# Given both ends of its step, a return is a mixture. In a calm step it is normal. In one that jumps
# it is normal given D, the variance that the diffusion alone reached, and D is a `TruncatedNormal`.


def log_normal(x: Tensor, variance: Tensor) -> Tensor:
    """The log density of a normal with a mean of zero."""
    return -(x**2 / variance + pt.log(2 * np.pi * variance)) / 2


class AggregatedJump(NamedTuple):
    """All the jumps of one step, taken as one with the same mean."""

    chance: Tensor
    """That there is at least one."""
    size: Tensor
    """The mean of Z, which is what is left of the variance's jumps at the step's end."""
    price_mean: Tensor
    price_slope: Tensor
    price_variance: Tensor
    """The log price's jump is normal, with the mean ``price_mean + price_slope Z``."""


class Origins(NamedTuple):
    """The two ways in which each step of a path may have come about."""

    calm: Tensor
    jumped: Tensor
    """The log density of the step together with each."""
    diffused: TruncatedNormal
    """The law of D, if it jumped."""
    jump: AggregatedJump


class JumpsGivenData(NamedTuple):
    """A step's chance of a jump, and the mean and variance of both sizes if it had one."""

    chance: Tensor
    price_mean: Tensor
    price_variance: Tensor
    variance_mean: Tensor
    variance_variance: Tensor


class _Mixture(NamedTuple):
    """The law of each return, given the path."""

    log_odds: Tensor
    """Of a jump."""
    calm_mean: Tensor
    calm_variance: Tensor
    intercept: Tensor
    slope: Tensor
    noise: Tensor
    """With a jump the return is ``intercept + slope D`` plus a normal of this variance."""
    centre: Tensor
    spread: Tensor
    top: Tensor

    @property
    def diffused(self) -> TruncatedNormal:
        return TruncatedNormal(self.centre, self.spread, self.top)

    def given(self, returns: Tensor) -> tuple[Tensor, Tensor, TruncatedNormal]:
        """The log density of each return in a calm step and with a jump, and D given it."""
        surprise = returns - self.intercept - self.slope * self.centre
        diffused = self.diffused.given(surprise, self.slope, self.noise)
        uncut = log_normal(surprise, self.slope**2 * self.spread + self.noise)
        jumped = uncut + diffused.log_mass() - self.diffused.log_mass()
        return log_normal(returns - self.calm_mean, self.calm_variance), jumped, diffused


@dataclass(frozen=True)
class CoJumpReturns(CompensatedReturns):
    """The `step` of each method is a `MatchedWithJumps`."""

    def _mixture(self, step: Any, v: Tensor, dt: Tensor, p: Values) -> _Mixture:
        calm, jumped, diffused, jump = step.origins(v, dt, p)
        calm_mean, calm_variance, _ = self.parts(step, v, dt, p)
        leverage, _ = step.leverage(v, dt, p)
        # The part v' - D of the variance's move goes with the jump's slope, and not the leverage.
        slope = leverage - jump.price_slope
        intercept = calm_mean + jump.price_mean - slope * v[1:]
        noise = calm_variance + jump.price_variance
        return _Mixture(jumped - calm, calm_mean, calm_variance, intercept, slope, noise, *diffused)

    def distribution(self, step: Any, v: Tensor, dt: Tensor, p: Values, kept: Kept) -> Tensor:
        series = [x[kept] for x in self._mixture(step, v, dt, p)]
        return pm.CustomDist.dist(
            *series, dist=_draw, logp=_logp, size=series[0].shape, class_name="CoJumpReturns"
        )

    def scores(self, step: Any, v: Tensor, returns: Tensor, dt: Tensor, p: Values) -> Tensor:
        """With a jump the return is taken as normal, since its noise hides the cut in D."""
        distribution = self._mixture(step, v, dt, p)
        mean, variance = distribution.diffused.moments()
        calm = (returns - distribution.calm_mean) / pt.sqrt(distribution.calm_variance)
        surprise = returns - distribution.intercept - distribution.slope * mean
        jumped = surprise / pt.sqrt(distribution.slope**2 * variance + distribution.noise)
        chance = pt.sigmoid(distribution.log_odds)
        return score_at((1 - chance) * normal_rank(calm) + chance * normal_rank(jumped))

    def jumps_given(
        self, step: Any, v: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> JumpsGivenData:
        """What the path and the returns say of each step's jump."""
        distribution, jump = self._mixture(step, v, dt, p), step.jump(v[:-1], dt, p)
        calm, jumped, diffused = distribution.given(returns)
        mean, variance = diffused.moments()
        size = v[1:] - mean
        # The price's jump takes this share of the noise, and the diffusion the rest.
        share = jump.price_variance / distribution.noise
        noise = returns - distribution.intercept - distribution.slope * mean
        in_diffused = jump.price_slope + share * distribution.slope
        return JumpsGivenData(
            chance=pt.sigmoid(distribution.log_odds + jumped - calm),
            price_mean=jump.price_mean + jump.price_slope * size + share * noise,
            price_variance=share * distribution.calm_variance + in_diffused**2 * variance,
            variance_mean=size,
            variance_variance=variance,
        )

    def jumps_in(self, fit: Posterior, count: int) -> Iterator[Jumps]:
        known = pt.constant(fit.data.returns.to_numpy()), pt.constant(fit.steps)
        found = fit.at_draws(
            lambda v, p: pt.stack(list(self.jumps_given(fit.transition, v, *known, p))), count
        )
        for chance, size, spread, variance_size, variance_spread in found:
            # A chance that underflows would leave its date without a size.
            chance = np.maximum(chance, 1e-200)
            moments = {"size": (size, spread), "variance_size": (variance_size, variance_spread)}
            yield (
                chance,
                {name: (chance * x, chance * (x**2 + y)) for name, (x, y) in moments.items()},
            )


def _draw(*arguments: Tensor) -> Tensor:
    *series, size = arguments
    distribution = _Mixture(*series)
    has_jump = pm.Uniform.dist(0, 1, size=size) < pt.sigmoid(distribution.log_odds)
    diffused = distribution.diffused.at_rank(pm.Uniform.dist(0, 1, size=size))
    mean = pt.switch(
        has_jump, distribution.intercept + distribution.slope * diffused, distribution.calm_mean
    )
    return pm.Normal.dist(
        mean, pt.sqrt(pt.switch(has_jump, distribution.noise, distribution.calm_variance))
    )


def _logp(value: Tensor, *series: Tensor) -> Tensor:
    distribution = _Mixture(*series)
    calm, jumped, _ = distribution.given(value)
    density = pt.logaddexp(
        calm - pt.softplus(distribution.log_odds), jumped - pt.softplus(-distribution.log_odds)
    )
    return pt.switch(pt.isnan(density), -np.inf, density)


# A step in which the variance may jump. The jump is summed out, so that NUTS applies.


class Branch(NamedTuple):
    """The mean and variance of the next variance, in one kind of step."""

    mean: Tensor
    variance: Tensor


class MatchedWithJumps(Matched):
    """A *calm* step is a matched one. In a step that jumps, ``v' = D + Z``.

    D is what the diffusion alone gives: a normal with the law's `moments`, conditioned on being
    positive. Z is exponential, and stands for all the step's jumps, as a `AggregatedJump` describes
    them.
    """

    can_jump = True
    uniforms = (3,)
    return_distribution: CoJumpReturns

    def __init__(self, dynamics: Dynamics, student_t: bool = False) -> None:
        super().__init__(dynamics, student_t)
        assert isinstance(dynamics.jumps, CoJumps)
        self.jumps = dynamics.jumps
        self.return_distribution = CoJumpReturns(dynamics.growth, dynamics.jumps)

    def jump(self, v: Tensor, dt: Tensor, p: Values) -> AggregatedJump:
        count = self.jumps.rate(v, p) * dt
        chance = -pt.expm1(-count)
        number = count / chance
        left = faded_time(self.dynamics.speed(0.04, p), dt) / dt
        return AggregatedJump(
            chance=chance,
            size=number * p.variance_jump * left,
            price_mean=number * p.jump_mean,
            price_slope=p.jump_slope / left,
            price_variance=number * (p.jump_sd**2 + (1 + count - number) * p.jump_mean**2),
        )

    def origins(self, v: Tensor, dt: Tensor, p: Values) -> Origins:
        mean, variance = self.dynamics.moments(v[:-1], dt, p)
        jump = self.jump(v[:-1], dt, p)
        calm = super().step_logp(v, dt, p) + pt.log1p(-jump.chance)
        # The normal density of D times the exponential one of v' - D is another normal in D.
        diffused = TruncatedNormal(mean + variance / jump.size, variance, v[1:])
        height = (mean + variance / (2 * jump.size) - v[1:]) / jump.size
        positive = normal_rank(mean / pt.sqrt(variance))
        jumped = height + diffused.log_mass() + pt.log(jump.chance / (jump.size * positive))
        return Origins(calm, jumped, diffused, jump)

    def step_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        origins = self.origins(v, dt, p)
        return pt.logaddexp(origins.calm, origins.jumped)

    def variance_scores(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, variance = self.dynamics.moments(v[:-1], dt, p)
        origins, sd = self.origins(v, dt, p), pt.sqrt(variance)
        chance = origins.jump.chance
        calm_above = normal_rank(-self.variance_shocks(v, dt, p))
        diffused_above = normal_rank((mean - v[1:]) / sd) / normal_rank(mean / sd)
        # An exponential's chance of passing a point is its mean times its density there.
        jumped_past = origins.jump.size * pt.exp(origins.jumped)
        return -score_at((1 - chance) * calm_above + chance * diffused_above + jumped_past)

    def next_mean(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, variance = self.dynamics.moments(v, dt, p)
        jump = self.jump(v, dt, p)
        lift = variance * pt.exp(log_normal(mean, variance)) / normal_rank(mean / pt.sqrt(variance))
        return mean + jump.chance * (jump.size + lift)

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        """The last axis has the ranks of the diffusion, of whether it jumps, and of the size."""
        of_diffusion, of_event, of_size = (uniform[..., i] for i in range(3))
        mean, variance = self.dynamics.moments(v, dt, p)
        jump, sd = self.jump(v, dt, p), pt.sqrt(variance)
        diffused = mean - sd * score_at((1 - of_diffusion) * normal_rank(mean / sd))
        jumped = diffused - jump.size * pt.log1p(-of_size)
        return pt.switch(of_event < jump.chance, jumped, super().draw(of_diffusion, dt, v, p))

    def branches(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Branch, Branch]:
        """Roughly, a calm step and one that jumps, once the return is `known` (1 or 0)."""
        mean, sd = self._step(v, dt, p)
        calm = Branch(*super().step_given_return(v, returns, known, dt, p))
        return calm, Branch(mean + p.variance_jump, sd**2 + p.variance_jump**2)

    def step_given_return(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        calm, jumped = self.branches(v, returns, known, dt, p)
        within = self._rough_return_variance(v, dt, p)
        rest, plain = returns - self.return_distribution.drift(within, dt, p), within * dt
        usual, spread = self.jumps.mean_and_variance(p)
        log_ratio = log_normal(rest - usual, plain + spread) - log_normal(rest, plain)
        chance = pt.sigmoid(pt.log(self.jumps.rate(v, p) * dt) + known * log_ratio)
        gap = jumped.mean - calm.mean
        variance = calm.variance + chance * (jumped.variance - calm.variance)
        return calm.mean + chance * gap, variance + chance * (1 - chance) * gap**2

    def jump_chance(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> Tensor:
        origins = self.origins(v, dt, p)
        with_return = self.return_distribution.jumps_given(self, v, returns, dt, p).chance
        return pt.switch(known, with_return, pt.sigmoid(origins.jumped - origins.calm))

    def step_around(self, at: Around, p: Values) -> tuple[Tensor, Tensor]:
        """Each step is calm or jumps in the shares that it has on the reference.

        One normal law for all steps would be too wide on calm dates, and would fight each jump.
        """
        calm, jumped = self.branches(*at.given(), p)
        of_calm, of_jump = (1 - at.jump_chance) / calm.variance, at.jump_chance / jumped.variance
        precision = of_calm + of_jump
        return (of_calm * calm.mean + of_jump * jumped.mean) / precision, 1 / precision
