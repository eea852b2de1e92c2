"""What a part of a model needs to check itself against a fit.

A posterior predictive check is a figure of the data, beside its range in data from the model.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from zoo.backend import Tensor
from zoo.data import MarketData
from zoo.equations._priors import Prior, Values

type Draw = Mapping[str, np.ndarray]
"""The path `v` and the parameters, at one draw or at many along a first axis."""
type Findings = tuple[dict[str, float], list[str]]
"""Figures by name, and a plain sentence on each approximation that is outside its range."""

DRAWS = 20
"""Of the posterior. A figure is its mean over them."""
LEAST_VALUES = 30
"""With fewer, a series is not checked."""

_DEVIATIONS = 4  # so that all of a right model's checks seldom raise one false alarm
_KURTOSIS_MARGIN = 0.4  # in its log
_REPLICATES, _MOST_VALUES = 400, 400_000


class Posterior(Protocol):
    """A fit, as `zoo.results.Fit` gives and explains it."""

    idata: xr.DataTree

    @property
    def data(self) -> MarketData: ...
    @property
    def steps(self) -> np.ndarray: ...
    @property
    def dynamics(self) -> Any: ...
    @property
    def transition(self) -> Any: ...
    @property
    def fixed(self) -> dict[str, Any]: ...
    def prior(self, name: str) -> Prior | None: ...
    def median(self, name: str) -> float: ...
    def draws(self, count: int | None = None) -> dict[str, np.ndarray]: ...
    def at_draws(self, graph: Callable[[Tensor, Values], Tensor], count: int) -> np.ndarray: ...


class Check(NamedTuple):
    """One figure, and the range in which it passes."""

    name: str
    value: float
    low: float
    high: float
    caution: str
    """What a failure means, and what to try. A field such as ``{value:.2f}`` takes the value."""

    @property
    def message(self) -> str:
        return re.sub(r"\{value:(.*?)\}", lambda field: format(self.value, field[1]), self.caution)

    @property
    def passes(self) -> bool:
        return self.low <= self.value <= self.high


def judged(
    name: str, found: np.ndarray, replicated: np.ndarray, margin: float, caution: str
) -> Check:
    """The range is never narrower than the `margin`, or long samples would fail on trifles."""
    centre, reach = replicated.mean(), max(_DEVIATIONS * replicated.std(ddof=1), margin)
    return Check(name, float(found.mean()), centre - reach, centre + reach, caution)


def tails(name: str, shocks: np.ndarray, replicated: np.ndarray, caution: str) -> Check:
    """A check that the kurtosis of each row of shocks is not too high."""

    def log_kurtosis(x: np.ndarray) -> np.ndarray:
        squares = x**2
        return np.log(np.mean(squares**2, axis=1) / squares.mean(axis=1) ** 2)

    logs = judged(name, log_kurtosis(shocks), log_kurtosis(replicated), _KURTOSIS_MARGIN, caution)
    return logs._replace(value=np.exp(logs.value), low=1.0, high=np.exp(logs.high))


def autocorrelation(x: np.ndarray, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Of each row, over these pairs of positions."""
    now, before = x[:, later], x[:, earlier]
    return np.sum(now * before, axis=1) / np.sqrt(
        np.sum(now**2, axis=1) * np.sum(before**2, axis=1)
    )


def normal_replicates(size: int) -> np.ndarray:
    """Rows of so many standard normals."""
    count = int(np.clip(_MOST_VALUES // size, DRAWS, _REPLICATES))
    return np.random.default_rng(0).normal(size=(count, size))


def even_ranks(count: int) -> np.ndarray:
    """Evenly spaced ranks in a fixed, random order. Options that share them get smooth bands."""
    return (np.random.default_rng(0).permutation(count) + 0.5) / count
