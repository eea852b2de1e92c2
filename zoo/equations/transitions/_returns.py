"""The law of a return, given the variance at both ends of its step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from custom_ops import JumpLogp
from zoo.backend import Tensor
from zoo.equations._checks import Posterior
from zoo.equations._priors import Parameter, Prior, Values
from zoo.equations.dynamics import NormalJumps

type Kept = Tensor | np.ndarray | slice
"""The steps that have a return."""
type Jumps = tuple[np.ndarray, dict[str, tuple[np.ndarray, np.ndarray]]]
"""Each step's chance of a jump. By name, the means of a size and its square, with 0 for no jump."""


class VarianceStep(Protocol):
    """What a return needs of the variance's step. `Transition` explains each method."""

    def return_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor: ...

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor: ...

    def given_path(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]: ...

    def unexplained(self, v: Tensor, dt: Tensor, p: Values) -> Tensor: ...


@dataclass(frozen=True)
class Returns:
    """Normal returns. Another law is a subclass."""

    growth: Callable[[Tensor, Values], Tensor]
    """The expected rate of price growth at a variance."""

    def drift(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The mean log return at the variance v, without leverage or jumps."""
        return (self.growth(v, p) - v / 2) * dt

    def distribution(
        self, step: VarianceStep, v: Tensor, dt: Tensor, p: Values, kept: Kept
    ) -> Tensor:
        """The distribution of the `kept` returns, given the path."""
        mean, sd = self._moments(step, v, dt, p)
        return pm.Normal.dist(mean[kept], sd[kept])

    def scores(
        self, step: VarianceStep, v: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> Tensor:
        """The standard normal at each return's rank in that distribution."""
        mean, sd = self._moments(step, v, dt, p)
        return (returns - mean) / sd

    def _moments(
        self, step: VarianceStep, v: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        variance, leverage = step.given_path(v, dt, p)
        sd = pt.sqrt(step.unexplained(v, dt, p)) * pt.sqrt(variance) * pt.sqrt(dt)
        return self.drift(variance, dt, p) + leverage, sd

    def jumps_in(self, fit: Posterior, count: int) -> Iterator[Jumps]:
        """The posterior of each step's jump, at each of so many draws."""
        return iter(())

    def score(self, shock: Tensor, p: Values) -> tuple[Tensor, Tensor | float]:
        """The standard normal at the rank of a standardised return, and its derivative."""
        return shock, 1.0

    def innovation(
        self, variance: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor | float]:
        """The mean of a return's normal innovation given the return, and the share that shows."""
        shock = (returns - self.drift(variance, dt, p)) / (pt.sqrt(variance) * pt.sqrt(dt))
        return self.score(shock, p)[0], 1.0


def normal_rank(score: Tensor) -> Tensor:
    """The probability that a standard normal lies under a score."""
    return pt.erfc(-score / np.sqrt(2)) / 2


def score_at(rank: Tensor) -> Tensor:
    """The standard normal at a rank, which may have been rounded to 0 or 1."""
    return -np.sqrt(2) * pt.erfcinv(2 * pt.clip(rank, 1e-300, 1 - 1e-15))


# Student-t returns, which keep their leverage through a Gaussian copula.
#
# The map between a t variable and its normal score is Hill's (1970) expansion, which has plain
# derivatives, also in the degrees of freedom. The density uses the map's own slope, so it is
# normalised exactly.


RETURN_DF = Parameter(
    "return_df", "returns' degrees of freedom", (2.0, np.inf), Prior("Gamma", alpha=2, beta=0.1)
)


class StudentTReturns(Returns):
    """The normal innovation of `Transition` is mapped to the Student-t of the same rank."""

    def distribution(
        self, step: VarianceStep, v: Tensor, dt: Tensor, p: Values, kept: Kept
    ) -> Tensor:
        variance = step.return_variance(v[:-1], dt, p)
        mean, root = self.drift(variance, dt, p), pt.sqrt(variance) * pt.sqrt(dt)
        lean, own = p.rho * step.variance_shocks(v, dt, p), pt.sqrt(1 - p.rho**2)
        inputs = [x[kept] if x.ndim else x for x in (mean, root, lean, own, p.return_df)]
        return pm.CustomDist.dist(
            *inputs, dist=_draw_t, logp=_logp_t, size=inputs[0].shape, class_name="StudentTReturns"
        )

    def scores(
        self, step: VarianceStep, v: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> Tensor:
        innovation = self.innovation(step.return_variance(v[:-1], dt, p), returns, dt, p)[0]
        return (innovation - p.rho * step.variance_shocks(v, dt, p)) / pt.sqrt(1 - p.rho**2)

    def score(self, shock: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return normal_score(shock, p.return_df)


def _stretch(square: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """Hill's factor g(w^2), where the score is w g; and the score's derivative in w."""
    b, y = 48 * (df - 0.5) ** 2, square
    top, bottom = ((0.4 * y + 3.3) * y + 24) * y + 85.5, b + 0.8 * y * y + 100
    factor = 1 + (y + 3 - top / bottom) / b
    slope = 1 - ((1.2 * y + 6.6) * y + 24 - 1.6 * y * top / bottom) / bottom
    return factor, factor + 2 * y * slope / b


def normal_score(shock: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """The normal quantile at the rank of a Student-t shock of variance 1, and its derivative."""
    x = shock**2 / (df - 2) + 1e-14
    gain = pt.sqrt((df - 0.5) / (df - 2) * pt.log1p(x) / x)
    factor, slope = _stretch((gain * shock) ** 2, df)
    return gain * shock * factor, slope * (df - 0.5) / ((df - 2) * (1 + x) * gain)


def student_t_shock(score: Tensor, df: Tensor) -> Tensor:
    """The inverse of `normal_score`."""
    w = score
    for _ in range(4):
        factor, slope = _stretch(w**2, df)
        w -= (w * factor - score) / slope
    return pt.sign(w) * pt.sqrt((df - 2) * pt.expm1(w**2 / (df - 0.5)))


def _draw_t(
    mean: Tensor, root: Tensor, lean: Tensor, own: Tensor, df: Tensor, size: Tensor
) -> Tensor:
    return mean + root * student_t_shock(pm.Normal.dist(lean, own, size=size), df)


def _logp_t(
    value: Tensor, mean: Tensor, root: Tensor, lean: Tensor, own: Tensor, df: Tensor
) -> Tensor:
    score, slope = normal_score((value - mean) / root, df)
    return pm.logp(pm.Normal.dist(lean, own), score) + pt.log(slope / root)


# Returns that also jump. The jumps are summed out, so that NUTS applies.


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

    def jumps_in(self, fit: Posterior, count: int) -> Iterator[Jumps]:
        returns, dt, drawn = fit.data.returns.to_numpy(), fit.steps, fit.draws(count)
        parts = fit.at_draws(
            lambda v, p: pt.stack(self.parts(fit.transition, v, pt.constant(dt), p)), count
        )
        for (mean, variance, rate), *sizes in zip(
            parts, drawn["jump_mean"], drawn["jump_sd"], strict=True
        ):
            weight, size, spread = jump_posterior(returns - mean, variance, rate * dt, *sizes)
            chance, first, second = (
                (weight * x)[1:].sum(axis=0) for x in (1, size, size**2 + spread)
            )
            yield chance, {"size": (first, second)}

    def innovation(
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
