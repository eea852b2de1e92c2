"""What the smoother needs of anything that is observed of the variance."""

from typing import Protocol

import numpy as np

from zoo.backend import Tensor
from zoo.equations._values import Values


class Observation(Protocol):
    """Observed values that each belong to one date. Making one adds its data."""

    date: np.ndarray
    """Each shock's position among the dates."""
    group: np.ndarray
    """A number from 0, shared by the shocks that have one error scale."""
    scales: tuple[str, ...]
    """The parameters that set the size of the errors, and not their centre."""
    lagged: bool
    """Whether a shock also depends on the variance of an earlier date."""

    def observe(self, v: Tensor, p: Values) -> Tensor:
        """Add the observed variable to the current model."""

    def shocks(self, v: Tensor, p: Values) -> tuple[Tensor, Tensor | float]:
        """Errors and their weights. Near v, minus half the squared products is the log likelihood.

        The weights count as fixed there.
        """
