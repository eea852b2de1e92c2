"""Jumps in the price."""

from collections.abc import Callable
from dataclasses import dataclass

import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._priors import Parameter, Prior
from zoo.equations._values import POSITIVE, REAL, Values

JUMP_PARAMETERS = (
    Parameter("jump_mean", "of a jump in log price", REAL, Prior("Normal", mu=0, sigma=0.05)),
    Parameter("jump_sd", "of a jump in log price", POSITIVE, Prior("LogNormal", mu=-3, sigma=0.6)),
    Parameter(
        "lam_jump",
        "premium on the jumps' mean",
        REAL,
        Prior("Normal", mu=0, sigma=0.1),
        pricing_only=True,
    ),
    Parameter(
        "lam_intensity",
        "premium on the log intensity",
        REAL,
        Prior("Normal", mu=0, sigma=0.75),
        pricing_only=True,
    ),
)
"""Those of any law with jumps, beside the parameters of their rate."""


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
        return self.rate(v, p) * (p.jump_mean**2 + p.jump_sd**2)
