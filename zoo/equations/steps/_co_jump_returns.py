"""Returns that jump together with the variance.

Given both ends of its step, a return is a mixture. In a calm step it is normal. In one that jumps
it is normal given D, the variance that the diffusion alone reached, and D is a `CutNormal`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._values import Values
from zoo.equations.steps._cut_normal import CutNormal
from zoo.equations.steps._jump_returns import CompensatedReturns
from zoo.equations.steps._returns import Kept, normal_rank, score_at


def log_normal(x: Tensor, variance: Tensor) -> Tensor:
    """The log density of a normal with a mean of zero."""
    return -(x**2 / variance + pt.log(2 * np.pi * variance)) / 2


class Lump(NamedTuple):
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
    diffused: CutNormal
    """The law of D, if it jumped."""
    lump: Lump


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
    def diffused(self) -> CutNormal:
        return CutNormal(self.centre, self.spread, self.top)

    def given(self, returns: Tensor) -> tuple[Tensor, Tensor, CutNormal]:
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
        calm, jumped, diffused, lump = step.origins(v, dt, p)
        calm_mean, calm_variance, _ = self.parts(step, v, dt, p)
        leverage, _ = step.leverage(v, dt, p)
        # The part v' - D of the variance's move goes with the jump's slope, and not the leverage.
        slope = leverage - lump.price_slope
        intercept = calm_mean + lump.price_mean - slope * v[1:]
        noise = calm_variance + lump.price_variance
        return _Mixture(jumped - calm, calm_mean, calm_variance, intercept, slope, noise, *diffused)

    def distribution(self, step: Any, v: Tensor, dt: Tensor, p: Values, kept: Kept) -> Tensor:
        series = [x[kept] for x in self._mixture(step, v, dt, p)]
        return pm.CustomDist.dist(
            *series, dist=_draw, logp=_logp, size=series[0].shape, class_name="CoJumpReturns"
        )

    def scores(self, step: Any, v: Tensor, returns: Tensor, dt: Tensor, p: Values) -> Tensor:
        """With a jump the return is taken as normal, since its noise hides the cut in D."""
        law = self._mixture(step, v, dt, p)
        mean, variance = law.diffused.moments()
        calm = (returns - law.calm_mean) / pt.sqrt(law.calm_variance)
        surprise = returns - law.intercept - law.slope * mean
        jumped = surprise / pt.sqrt(law.slope**2 * variance + law.noise)
        chance = pt.sigmoid(law.log_odds)
        return score_at((1 - chance) * normal_rank(calm) + chance * normal_rank(jumped))

    def jumps_given(
        self, step: Any, v: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> JumpsGivenData:
        """What the path and the returns say of each step's jump."""
        law, lump = self._mixture(step, v, dt, p), step.lump(v[:-1], dt, p)
        calm, jumped, diffused = law.given(returns)
        mean, variance = diffused.moments()
        size = v[1:] - mean
        # The price's jump takes this share of the noise, and the diffusion the rest.
        share = lump.price_variance / law.noise
        noise = returns - law.intercept - law.slope * mean
        in_diffused = lump.price_slope + share * law.slope
        return JumpsGivenData(
            chance=pt.sigmoid(law.log_odds + jumped - calm),
            price_mean=lump.price_mean + lump.price_slope * size + share * noise,
            price_variance=share * law.calm_variance + in_diffused**2 * variance,
            variance_mean=size,
            variance_variance=variance,
        )


def _draw(*arguments: Tensor) -> Tensor:
    *series, size = arguments
    law = _Mixture(*series)
    has_jump = pm.Uniform.dist(0, 1, size=size) < pt.sigmoid(law.log_odds)
    diffused = law.diffused.at_rank(pm.Uniform.dist(0, 1, size=size))
    mean = pt.switch(has_jump, law.intercept + law.slope * diffused, law.calm_mean)
    return pm.Normal.dist(mean, pt.sqrt(pt.switch(has_jump, law.noise, law.calm_variance)))


def _logp(value: Tensor, *series: Tensor) -> Tensor:
    law = _Mixture(*series)
    calm, jumped, _ = law.given(value)
    density = pt.logaddexp(calm - pt.softplus(law.log_odds), jumped - pt.softplus(-law.log_odds))
    return pt.switch(pt.isnan(density), -np.inf, density)
