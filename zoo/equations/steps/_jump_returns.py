"""Returns that also jump. The jumps are summed out, so that NUTS applies."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from custom_ops import JumpLogp
from zoo.backend import Tensor
from zoo.equations._values import Values
from zoo.equations.factors import NormalJumps
from zoo.equations.steps._returns import Kept, Returns, VarianceStep, normal_rank, score_at


def jump_posterior(
    rest: np.ndarray, variance: np.ndarray, count: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chance of n jumps in each step, and the mean and variance of their sum, as (n, step).

    `rest` is the return less its mean without jumps, and `count` the expected number of them.
    """
    most = count.max()
    n = np.arange(10 + most + 8 * np.sqrt(most) + np.abs(rest).max() / np.hypot(mean, sd))[:, None]
    gap, spread = rest - n * mean, variance + n * sd**2
    log_weight = n * np.log(count) - special.gammaln(n + 1) - (np.log(spread) + gap**2 / spread) / 2
    share = 1 - variance / spread
    return special.softmax(log_weight, axis=0), n * mean + share * gap, share * variance


@dataclass(frozen=True)
class CompensatedReturns(Returns):
    """What returns with any kind of jumps share. The drift compensates for them."""

    jumps: NormalJumps

    def drift(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return (self.growth(v, p) - v / 2 - self.jumps.growth(v, p)) * dt

    def parts(self, step: VarianceStep, v: Tensor, dt: Tensor, p: Values) -> list[Tensor]:
        """Given the path: each return's mean and variance without jumps, and the jumps' rate."""
        variance, leverage = step.given_path(v, dt, p)
        mean = self.drift(variance, dt, p) + leverage
        return [mean, step.unexplained(v, dt, p) * variance * dt, self.jumps.rate(variance, p)]


@dataclass(frozen=True)
class JumpReturns(CompensatedReturns):
    """Normal returns plus jumps, which come at their rate for the return's variance."""

    def distribution(
        self, step: VarianceStep, v: Tensor, dt: Tensor, p: Values, kept: Kept
    ) -> Tensor:
        series = [x[kept] for x in (*self.parts(step, v, dt, p), dt)]
        return pm.CustomDist.dist(
            *series,
            pt.stack([p.jump_mean, p.jump_sd]),
            dist=_draw,
            logp=_logp,
            size=series[0].shape,
            class_name="JumpReturns",
        )

    def scores(
        self, step: VarianceStep, v: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> Tensor:
        mean, variance, rate = self.parts(step, v, dt, p)
        count = rate * dt
        n = pt.arange(10 + count.max() + 8 * pt.sqrt(count.max()))[:, None]
        chance = pt.exp(n * pt.log(count) - count - pt.gammaln(n + 1))
        shock = (returns - mean - n * p.jump_mean) / pt.sqrt(variance + n * p.jump_sd**2)
        return score_at((chance * normal_rank(shock)).sum(axis=0))

    def bracket(
        self, variance: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        # Only the return's diffusive part tells of the variance's shock. One jump is enough here.
        x, plain = returns - self.drift(variance, dt, p), variance * dt
        share, rest = plain / (plain + p.jump_sd**2), x - p.jump_mean
        log_ratio = (pt.log(share) + (x**2 - share * rest**2) / plain) / 2
        chance = pt.sigmoid(pt.log(self.jumps.rate(variance, p) * dt) + log_ratio)
        jump = x - share * rest
        shown = 1 - chance * (1 - share) - chance * (1 - chance) * jump**2 / plain
        return (x - chance * jump) / pt.sqrt(plain), shown


def _draw(
    mean: Tensor, variance: Tensor, rate: Tensor, dt: Tensor, jump: Tensor, size: Tensor
) -> Tensor:
    count = pm.Poisson.dist(rate * dt, size=size)
    return pm.Normal.dist(mean + count * jump[0], pt.sqrt(variance + count * jump[1] ** 2))


def _logp(value: Tensor, mean: Tensor, *others: Tensor) -> Tensor:
    density = JumpLogp()(value - mean, *others)[0]
    return pt.switch(pt.isnan(density), -np.inf, density)
