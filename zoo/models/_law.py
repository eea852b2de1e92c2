"""What a volatility law has to say about itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from zoo.models._evaluate import Tensor
from zoo.models._priors import CORRELATION, REAL, Parameter, Prior, Values

MU = Parameter("mu", "expected rate of price growth", REAL, Prior("Normal", mu=0.05, sigma=0.25))
RHO = Parameter(
    "rho",
    "correlation of price and variance shocks",
    CORRELATION,
    Prior("Uniform", lower=-1, upper=1),
)


@dataclass(frozen=True)
class Contracts:
    """Options as a pricer sees them."""

    log_moneyness: Tensor
    """Log of strike over forward."""
    maturity: Tensor
    order: Tensor
    """The permutation `pricing_order`."""


def pricing_order(maturity: np.ndarray, date: np.ndarray) -> np.ndarray:
    """Sort quotes so that those which share Fourier terms are neighbours."""
    return np.lexsort((date, maturity)).astype(np.int64)


class Law(ABC):
    """``dv = drift dt + diffusion dW``, and the risk-neutral prices that go with it."""

    name: ClassVar[str]
    title: str
    parameters: tuple[Parameter, ...]

    @abstractmethod
    def drift(self, v: Tensor, p: Values) -> Tensor:
        """The drift of the variance under the real-world measure."""

    @abstractmethod
    def diffusion(self, v: Tensor, p: Values) -> Tensor:
        """The variance's own volatility."""

    @abstractmethod
    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the normal law of log v on the first date."""

    @abstractmethod
    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        """Each out-of-the-money option's value per unit of discounted forward, at its own v."""

    @abstractmethod
    def average_variance(self, v: Tensor, horizon: float, p: Values) -> Tensor:
        """The risk-neutral expectation of the average variance over `horizon` years."""

    def derived(self, p: Values) -> dict[str, Tensor]:
        """Functions of the parameters to record with the draws."""
        return {}

    def record(self) -> dict[str, Any]:
        """The name and the constructor's arguments, as JSON values, for a saved fit."""
        return {"name": self.name}
