"""The VIX: the root of the expected average variance over 30 days, with a lognormal error."""

from functools import partial

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.data import MarketData
from zoo.equations._priors import POSITIVE, Parameter, Prior, Values
from zoo.equations.dynamics import Contracts, Dynamics, fixed_contracts
from zoo.equations.observations._observation import add_mesh
from zoo.equations.observations._series import LogLevel, ObservedSeries

_HORIZON = 30 / 365


class Vix(ObservedSeries):
    """A volatility index of 30 days."""

    name, title, is_priced = "vix", "VIX", True
    error_scale = Parameter(
        "vix_scale", "error in log VIX", POSITIVE, Prior("LogNormal", mu=-3.0, sigma=1.0)
    )

    @classmethod
    def log_level(cls, dynamics: Dynamics, data: MarketData, size: int) -> LogLevel:
        terms = np.zeros(size), np.full(size, _HORIZON), np.arange(size)
        return partial(_log_vix, dynamics, fixed_contracts(dynamics, data, *terms))

    def add_log_level(self, dynamics: Dynamics, data: MarketData) -> LogLevel:
        mesh, zero = (
            add_mesh("vix_mesh", dynamics, data, np.array([_HORIZON])),
            pt.zeros_like(self.quoted),
        )
        return partial(
            _log_vix, dynamics, Contracts(zero, zero + _HORIZON, pt.arange(zero.size), mesh)
        )


def _log_vix(dynamics: Dynamics, contracts: Contracts, v: Tensor, p: Values) -> Tensor:
    average = dynamics.average_variance(v, contracts, p)
    return pt.log(pt.switch(average > 0, average, np.inf)) / 2
