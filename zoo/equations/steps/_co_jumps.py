"""A step in which the variance may jump. The jump is summed out, so that NUTS applies."""

from typing import NamedTuple

import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._values import Values
from zoo.equations.factors import CoJumps, Law, faded_time
from zoo.equations.steps._co_jump_returns import CoJumpReturns, Lump, Origins, log_normal
from zoo.equations.steps._cut_normal import CutNormal
from zoo.equations.steps._matched import Matched
from zoo.equations.steps._returns import normal_rank, score_at


class Branch(NamedTuple):
    """The mean and variance of the next variance, in one kind of step."""

    mean: Tensor
    variance: Tensor


class MatchedWithJumps(Matched):
    """A *calm* step is a matched one. In a step that jumps, ``v' = D + Z``.

    D is what the diffusion alone gives: a normal with the law's `moments`, conditioned on being
    positive. Z is exponential, and stands for all the step's jumps, as a `Lump` describes them.
    """

    uniforms = (3,)
    return_law: CoJumpReturns

    def __init__(self, law: Law, student_t: bool = False) -> None:
        super().__init__(law, student_t)
        assert isinstance(law.jumps, CoJumps)
        self.jumps = law.jumps
        self.return_law = CoJumpReturns(law.growth, law.jumps)

    def lump(self, v: Tensor, dt: Tensor, p: Values) -> Lump:
        count = self.jumps.rate(v, p) * dt
        chance = -pt.expm1(-count)
        number = count / chance
        left = faded_time(self.law.speed(0.04, p), dt) / dt
        return Lump(
            chance=chance,
            size=number * p.variance_jump * left,
            price_mean=number * p.jump_mean,
            price_slope=p.jump_slope / left,
            price_variance=number * (p.jump_sd**2 + (1 + count - number) * p.jump_mean**2),
        )

    def origins(self, v: Tensor, dt: Tensor, p: Values) -> Origins:
        mean, variance = self.law.moments(v[:-1], dt, p)
        lump = self.lump(v[:-1], dt, p)
        calm = super().step_logp(v, dt, p) + pt.log1p(-lump.chance)
        # The normal density of D times the exponential one of v' - D is another normal in D.
        diffused = CutNormal(mean + variance / lump.size, variance, v[1:])
        height = (mean + variance / (2 * lump.size) - v[1:]) / lump.size
        positive = normal_rank(mean / pt.sqrt(variance))
        jumped = height + diffused.log_mass() + pt.log(lump.chance / (lump.size * positive))
        return Origins(calm, jumped, diffused, lump)

    def step_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        origins = self.origins(v, dt, p)
        return pt.logaddexp(origins.calm, origins.jumped)

    def variance_scores(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, variance = self.law.moments(v[:-1], dt, p)
        origins, sd = self.origins(v, dt, p), pt.sqrt(variance)
        chance = origins.lump.chance
        calm_above = normal_rank(-self.variance_shocks(v, dt, p))
        diffused_above = normal_rank((mean - v[1:]) / sd) / normal_rank(mean / sd)
        # An exponential's chance of passing a point is its mean times its density there.
        jumped_past = origins.lump.size * pt.exp(origins.jumped)
        return -score_at((1 - chance) * calm_above + chance * diffused_above + jumped_past)

    def next_mean(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, variance = self.law.moments(v, dt, p)
        lump = self.lump(v, dt, p)
        lift = variance * pt.exp(log_normal(mean, variance)) / normal_rank(mean / pt.sqrt(variance))
        return mean + lump.chance * (lump.size + lift)

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        """The last axis has the ranks of the diffusion, of whether it jumps, and of the size."""
        of_diffusion, of_event, of_size = (uniform[..., i] for i in range(3))
        mean, variance = self.law.moments(v, dt, p)
        lump, sd = self.lump(v, dt, p), pt.sqrt(variance)
        diffused = mean - sd * score_at((1 - of_diffusion) * normal_rank(mean / sd))
        jumped = diffused - lump.size * pt.log1p(-of_size)
        return pt.switch(of_event < lump.chance, jumped, super().draw(of_diffusion, dt, v, p))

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
        rest, plain = returns - self.return_law.drift(within, dt, p), within * dt
        usual, spread = self.jumps.mean_and_variance(p)
        log_ratio = log_normal(rest - usual, plain + spread) - log_normal(rest, plain)
        chance = pt.sigmoid(pt.log(self.jumps.rate(v, p) * dt) + known * log_ratio)
        gap = jumped.mean - calm.mean
        variance = calm.variance + chance * (jumped.variance - calm.variance)
        return calm.mean + chance * gap, variance + chance * (1 - chance) * gap**2
