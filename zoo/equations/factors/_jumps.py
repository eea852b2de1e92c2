"""Jumps in the price, and in the variance with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._priors import Parameter, Prior
from zoo.equations._values import POSITIVE, REAL, Values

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


class Outcome(NamedTuple):
    """One node of a quadrature over a jump."""

    weight: float
    of_log_price: float
    of_variance: float


def mean_jump(mean: Tensor, sd: Tensor) -> Tensor:
    """The expected relative change of the price in a jump."""
    return pt.expm1(mean + sd**2 / 2)


@dataclass(frozen=True)
class NormalJumps:
    """A Poisson number of N(jump_mean, jump_sd^2) jumps in the log price."""

    rate: Callable[[Tensor, Values], Tensor]
    """Jumps a year at a variance, under the real-world measure."""

    def growth(self, v: Tensor, p: Values) -> Tensor:
        """The annual growth of the price that comes from the jumps."""
        return self.rate(v, p) * mean_jump(p.jump_mean, p.jump_sd)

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

    def growth(self, v: Tensor, p: Values) -> Tensor:
        tilt = p.jump_slope * p.variance_jump
        # From a tilt of 1 on, the price has no mean.
        mean = (mean_jump(p.jump_mean, p.jump_sd) + tilt) / pt.switch(tilt < 1, 1 - tilt, np.nan)
        return self.rate(v, p) * mean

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
