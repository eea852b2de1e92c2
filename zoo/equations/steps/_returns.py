"""The law of a return, given the variance at both ends of its step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._values import Values

type Kept = Tensor | np.ndarray | slice
"""The steps that have a return."""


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

    def score(self, shock: Tensor, p: Values) -> tuple[Tensor, Tensor | float]:
        """The standard normal at the rank of a standardised return, and its derivative."""
        return shock, 1.0

    def bracket(
        self, variance: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor | float]:
        """The mean of a return's normal bracket given the return, and the share that shows."""
        shock = (returns - self.drift(variance, dt, p)) / (pt.sqrt(variance) * pt.sqrt(dt))
        return self.score(shock, p)[0], 1.0


def normal_rank(score: Tensor) -> Tensor:
    """The probability that a standard normal lies under a score."""
    return pt.erfc(-score / np.sqrt(2)) / 2


def score_at(rank: Tensor) -> Tensor:
    """The standard normal at a rank, which may have been rounded to 0 or 1."""
    return -np.sqrt(2) * pt.erfcinv(2 * pt.clip(rank, 1e-300, 1 - 1e-15))
