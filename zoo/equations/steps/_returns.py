"""The law of a return, given the variance at both ends of its step."""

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


class Returns:
    """Normal returns. Another law is a subclass."""

    def distribution(
        self, step: VarianceStep, v: Tensor, dt: Tensor, p: Values, kept: Kept
    ) -> Tensor:
        """The distribution of the `kept` returns, given the path."""
        variance, leverage = step.given_path(v, dt, p)
        mean = (p.mu - variance / 2) * dt + leverage
        sd = pt.sqrt(1 - p.rho**2) * pt.sqrt(variance) * pt.sqrt(dt)
        return pm.Normal.dist(mean[kept], sd[kept])

    def score(self, shock: Tensor, p: Values) -> tuple[Tensor, Tensor | float]:
        """The standard normal at the rank of a standardised return, and its derivative."""
        return shock, 1.0

    def bracket(
        self, variance: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor | float]:
        """The mean of a return's normal bracket given the return, and the share that shows."""
        shock = (returns - (p.mu - variance / 2) * dt) / (pt.sqrt(variance) * pt.sqrt(dt))
        return self.score(shock, p)[0], 1.0
