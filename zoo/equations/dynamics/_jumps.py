"""Jumps in the price, and in the variance with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._priors import DAYS, POSITIVE, REAL, Parameter, Prior, Values

JUMP_SIZES = (
    Parameter("jump_mean", "of a jump in log price", REAL, Prior("Normal", mu=0, sigma=0.05)),
    Parameter("jump_sd", "of a jump in log price", POSITIVE, Prior("LogNormal", mu=-3, sigma=0.6)),
    Parameter(
        "lam_jump",
        "premium on the jumps' mean",
        REAL,
        Prior("Normal", mu=0, sigma=0.1),
        pricing_only=True,
    ),
)
LAM_INTENSITY = Parameter(
    "lam_intensity",
    "premium on the log intensity",
    REAL,
    Prior("Normal", mu=0, sigma=0.75),
    pricing_only=True,
)
JUMP_PARAMETERS = (*JUMP_SIZES, LAM_INTENSITY)
"""Those of any law with jumps, beside the parameters of their rate."""

CONSTANT_RATE = Parameter(
    "intensity", "jumps a year", POSITIVE, Prior("LogNormal", mu=0.2, sigma=1.25)
)
VARIANCE_JUMP_PARAMETERS = (
    Parameter(
        "variance_jump",
        "mean jump in variance",
        POSITIVE,
        Prior("InverseGamma", alpha=10, beta=0.5),
    ),
    Parameter(
        "jump_slope",
        "of the price's jump on the variance's",
        REAL,
        Prior("Normal", mu=0, sigma=0.25),
    ),
    Parameter(
        "lam_variance_jump",
        "premium on the log of variance_jump",
        REAL,
        Prior("Normal", mu=0, sigma=0.25),
        pricing_only=True,
    ),
)
_DAILY_PERCENT = {
    "intensity": 1 / DAYS,
    "jump_mean": 100,
    "jump_sd": 100,
    "variance_jump": 1e4 / DAYS,
    "jump_slope": DAYS / 100,
    "lam_intensity": 1,
    "lam_jump": 100,
    "lam_variance_jump": 1,
}


class Outcome(NamedTuple):
    """One node of a quadrature over a jump."""

    weight: float
    of_log_price: float
    of_variance: float


def _constant_rate(v: Tensor, p: Values) -> Tensor:
    return p.intensity * pt.ones_like(v)


@dataclass(frozen=True)
class NormalJumps:
    """A Poisson number of N(jump_mean, jump_sd^2) jumps in the log price."""

    rate: Callable[[Tensor, Values], Tensor] = _constant_rate
    """Jumps a year at a variance, under the real-world measure. The default is `intensity`."""

    def relative_move(self, p: Values) -> Tensor:
        """The expected relative change of the price in a jump."""
        return pt.expm1(p.jump_mean + p.jump_sd**2 / 2)

    def growth(self, v: Tensor, p: Values) -> Tensor:
        """The annual growth of the price that comes from the jumps."""
        return self.rate(v, p) * self.relative_move(p)

    def priced_rate(self, rate: Tensor, p: Values) -> Tensor:
        """The risk-neutral twin of a real-world rate, or of a part of it."""
        return rate * pt.exp(p.lam_intensity) if "lam_intensity" in vars(p) else rate

    def priced_sizes(self, p: Values) -> Values:
        """The parameters of one jump, under the risk-neutral measure."""
        return Values(jump_mean=p.jump_mean + p.lam_jump, jump_sd=p.jump_sd)

    def added_swap_variance(self, v: Tensor, p: Values) -> Tensor:
        """What they add to the variance that a log contract prices: 2 (e^jump - 1 - jump) each."""
        sizes, rate = self.priced_sizes(p), self.priced_rate(self.rate(v, p), p)
        return 2 * rate * (self.relative_move(sizes) - self.mean_and_variance(sizes)[0])

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        """The draws of their parameters in the papers' units, with `intensity` as jumps a day."""
        return {name: p[name] * unit for name, unit in _DAILY_PERCENT.items() if name in p}

    def variance(self, v: Tensor, p: Values) -> Tensor:
        """The annual variance that they add to the log price."""
        mean, variance = self.mean_and_variance(p)
        return self.rate(v, p) * (mean**2 + variance)

    def mean_and_variance(self, p: Values) -> tuple[Tensor, Tensor]:
        """Of one jump in the log price."""
        return p.jump_mean, p.jump_sd**2

    def outcomes(self, p: Mapping[str, Any]) -> list[Outcome]:
        """A quadrature over one jump, at a draw of the parameters."""
        return _normal_outcomes(p["jump_mean"], p["jump_sd"], 15)


@dataclass(frozen=True)
class CoJumps(NormalJumps):
    """With each jump the variance rises by an exponential Z, whose mean is `variance_jump`.

    That adds ``jump_slope Z`` to the jump in the log price.
    """

    def relative_move(self, p: Values) -> Tensor:
        tilt = p.jump_slope * p.variance_jump
        # From a tilt of 1 on, the price has no mean.
        return (super().relative_move(p) + tilt) / pt.switch(tilt < 1, 1 - tilt, np.nan)

    def priced_sizes(self, p: Values) -> Values:
        size = p.variance_jump * pt.exp(p.lam_variance_jump)
        return Values(**vars(super().priced_sizes(p)), variance_jump=size, jump_slope=p.jump_slope)

    def mean_and_variance(self, p: Values) -> tuple[Tensor, Tensor]:
        tilt = p.jump_slope * p.variance_jump
        return p.jump_mean + tilt, p.jump_sd**2 + tilt**2

    def outcomes(self, p: Mapping[str, Any]) -> list[Outcome]:
        nodes, weights = np.polynomial.laguerre.laggauss(4)
        return [
            Outcome(weight * each.weight, each.of_log_price + p["jump_slope"] * size, size)
            for size, weight in zip(p["variance_jump"] * nodes, weights, strict=True)
            for each in _normal_outcomes(p["jump_mean"], p["jump_sd"], 7)
        ]


def _normal_outcomes(mean: float, sd: float, count: int) -> list[Outcome]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    pairs = zip(nodes, weights / weights.sum(), strict=True)
    return [Outcome(weight, mean + sd * node, 0.0) for node, weight in pairs]
