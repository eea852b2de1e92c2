"""Dated series that measure the variance with a lognormal error.

A subclass says what the series would be without its error. Once it is imported, the builder,
`simulate`, the filter, the checks, the Metropolis steps and saved fits all serve it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor, add_dimension
from zoo.data import MarketData
from zoo.equations._checks import (
    DRAWS,
    LEAST_VALUES,
    Check,
    Posterior,
    autocorrelation,
    judged,
    normal_replicates,
)
from zoo.equations._priors import Parameter, Values
from zoo.equations.dynamics import Dynamics

type LogLevel = Callable[[Tensor, Values], Tensor]
"""From the variances on a series' dates and the parameters, to the log of its median."""

SERIES: list[type["ObservedSeries"]] = []
"""Every kind of series."""
_MARGIN = 0.3  # of their errors' autocorrelation


class ObservedSeries(ABC):
    """A series on some of the dates, as an `Observation`. Making one adds its data to the model."""

    name: ClassVar[str]
    """That of the attribute of `MarketData`, and of the model's observed variable."""
    title: ClassVar[str]
    """What messages and plots call it."""
    error_scale: ClassVar[Parameter]
    """The standard deviation of the error in its log."""
    is_priced: ClassVar[bool]
    """Whether it is a volatility that depends on the risk-neutral parameters."""

    lagged = False

    def __init_subclass__(cls) -> None:
        SERIES.append(cls)

    def __init__(self, data: MarketData, dynamics: Dynamics) -> None:
        values = self.values(data)
        self.scales: tuple[str, ...] = (self.error_scale.name,)
        self.date, self.group = self.positions(data), np.zeros(len(values), int)
        self.dim = add_dimension(f"{self.name}_date", values.index)
        self.index = pm.Data(f"{self.name}_position", self.date, dims=self.dim)
        self.quoted = pm.Data(f"quoted_{self.name}", values.to_numpy(), dims=self.dim)
        self._log_level = self.add_log_level(dynamics, data)

    @classmethod
    @abstractmethod
    def log_level(cls, dynamics: Dynamics, data: MarketData, size: int) -> LogLevel:
        """For so many variances at a time, outside any model."""

    def add_log_level(self, dynamics: Dynamics, data: MarketData) -> LogLevel:
        """The same within the current model, whose compiled code should serve other data too."""
        return self.log_level(dynamics, data, len(self.date))

    @classmethod
    def values(cls, data: MarketData) -> pd.Series:
        values: pd.Series = getattr(data, cls.name)
        return values

    @classmethod
    def positions(cls, data: MarketData) -> np.ndarray:
        """Of its dates among those of the prices."""
        return data.prices.index.get_indexer(cls.values(data).index)

    @staticmethod
    def distribution(log_level: Tensor, scale: Tensor) -> Tensor:
        return pm.LogNormal.dist(log_level, scale)

    def observe(self, v: Tensor, p: Values) -> Tensor:
        distribution = self.distribution(
            self._log_level(v[self.index], p), getattr(p, self.scales[0])
        )
        model = pm.modelcontext(None)
        return model.register_rv(distribution, self.name, observed=self.quoted, dims=(self.dim,))

    def shocks(self, v: Tensor, p: Values) -> tuple[Tensor, float]:
        error = pt.log(self.quoted) - self._log_level(v[self.index], p)
        return error / getattr(p, self.scales[0]), 1.0

    @classmethod
    def checks(cls, fit: Posterior) -> list[Check]:
        """Whether its errors are independent."""
        date = cls.positions(fit.data)
        earlier = np.flatnonzero(np.diff(date) == 1)
        if len(earlier) < LEAST_VALUES:
            return []
        logs = np.log(cls.values(fit.data).to_numpy())
        log_level = cls.log_level(fit.dynamics, fit.data, len(date))
        errors = fit.at_draws(lambda v, p: logs - log_level(v[date], p), DRAWS)
        found, replicated = (
            autocorrelation(x, earlier + 1, earlier) for x in (errors, normal_replicates(len(date)))
        )
        caution = (
            f"The model takes the {cls.title}'s errors as independent, but they have an "
            "autocorrelation of {value:.2f}, so its intervals are too narrow. Use less frequent "
            f"dates, or quotes in place of the {cls.title}."
        )
        return [judged(f"{cls.name}_autocorrelation", found, replicated, _MARGIN, caution)]


def series_in(data: MarketData) -> list[type[ObservedSeries]]:
    """The kinds of which the data have values."""
    return [each for each in SERIES if len(each.values(data))]


def each_series(values: Callable[[type[ObservedSeries]], pd.Series]) -> dict[str, Any]:
    """Arguments for `MarketData`, with these values of every kind."""
    return {each.name: values(each) for each in SERIES}


def observed_names(data: MarketData) -> set[str]:
    """Those of the variables that a zoo model of these data observes."""
    names = {"returns", *(each.name for each in series_in(data))}
    return names | {"quotes"} if len(data.quotes) else names


def has_option_prices(data: MarketData) -> bool:
    """Whether the data say anything of the risk-neutral parameters."""
    return len(data.quotes) > 0 or any(each.is_priced for each in series_in(data))
