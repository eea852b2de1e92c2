"""Steps whose returns also jump. The jumps are summed out, so that NUTS applies."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from custom_ops.jump_density import JumpLogp
from zoo.models._euler import Euler
from zoo.models._evaluate import Tensor
from zoo.models._matched import Matched
from zoo.models._priors import Values
from zoo.models._transition import Transition


def mean_jump(mean: Tensor, sd: Tensor) -> Tensor:
    """The expected relative change of the price in a jump."""
    return pt.expm1(mean + sd**2 / 2)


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


class WithJumps(Transition):
    """A step with a Poisson number of N(jump_mean, jump_sd^2) jumps added to its log return.

    Their rate is the law's `jump_rate` at the return's variance. The drift compensates for them.
    """

    allows_student_t = False
    law: Any

    def _drift(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return (p.mu - v / 2 - self.law.jump_rate(v, p) * mean_jump(p.jump_mean, p.jump_sd)) * dt

    def jump_variance(self, v: Tensor, p: Values) -> Tensor:
        """The annual variance that the jumps add to the log price. It is linear in v."""
        return self.law.jump_rate(v, p) * (p.jump_mean**2 + p.jump_sd**2)

    def parts(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor, Tensor]:
        """Given the path: each return's mean and variance without jumps, and the jumps' rate."""
        variance, leverage = self.given_path(v, dt, p)
        mean = self._drift(variance, dt, p) + leverage
        return mean, (1 - p.rho**2) * variance * dt, self.law.jump_rate(variance, p)

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Tensor | slice) -> Tensor:
        series = [x[kept] for x in (*self.parts(v, dt, p), dt)]
        return pm.CustomDist.dist(
            *series,
            pt.stack([p.jump_mean, p.jump_sd]),
            dist=_draw,
            logp=_logp,
            size=series[0].shape,
            class_name="JumpReturns",
        )

    def return_shock(
        self, variance: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        # Only the return's diffusive part tells of the variance's shock. One jump is enough here.
        x, plain = returns - self._drift(variance, dt, p), variance * dt
        share, rest = plain / (plain + p.jump_sd**2), x - p.jump_mean
        log_ratio = (pt.log(share) + (x**2 - share * rest**2) / plain) / 2
        chance = pt.sigmoid(pt.log(self.law.jump_rate(variance, p) * dt) + log_ratio)
        jump = x - share * rest
        shown = 1 - chance * (1 - share) - chance * (1 - chance) * jump**2 / plain
        return (x - chance * jump) / pt.sqrt(plain), shown


class JumpEuler(WithJumps, Euler):
    """Yoon's step."""


class JumpMatched(WithJumps, Matched):
    """The default step, with jumps."""


def _draw(
    mean: Tensor, variance: Tensor, rate: Tensor, dt: Tensor, jump: Tensor, size: Tensor
) -> Tensor:
    count = pm.Poisson.dist(rate * dt, size=size)
    return pm.Normal.dist(mean + count * jump[0], pt.sqrt(variance + count * jump[1] ** 2))


def _logp(value: Tensor, mean: Tensor, *others: Tensor) -> Tensor:
    density = JumpLogp()(value - mean, *others)[0]
    return pt.switch(pt.isnan(density), -np.inf, density)
