"""The VIX: the root of the expected average variance over 30 days, with a lognormal error."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor, add_dimension
from zoo.data import MarketData
from zoo.equations._priors import POSITIVE, Parameter, Prior, Values
from zoo.equations.dynamics import Contracts, Law
from zoo.equations.observations._observation import add_mesh

VIX_HORIZON = 30 / 365
VIX_SCALE = Parameter(
    "vix_scale", "error in log VIX", POSITIVE, Prior("LogNormal", mu=-3.0, sigma=1.0)
)


def log_vix(law: Law, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
    """The log of the model's VIX at each variance."""
    average = law.average_variance(v, contracts, p)
    return pt.log(pt.switch(average > 0, average, np.inf)) / 2


def vix_law(log_level: Tensor, p: Values) -> Tensor:
    """The distribution of the quoted VIX."""
    return pm.LogNormal.dist(log_level, p.vix_scale)


class Vix:
    """The VIX on some of the dates."""

    scales: tuple[str, ...] = (VIX_SCALE.name,)
    lagged = False

    def __init__(self, data: MarketData, law: Law) -> None:
        self.law, self.group = law, np.zeros(len(data.vix), int)
        self.dim = add_dimension("vix_date", data.vix.index)
        self.date = data.prices.index.get_indexer(data.vix.index)
        self.index = pm.Data("vix_position", self.date, dims=self.dim)
        self.quoted = pm.Data("quoted_vix", data.vix.to_numpy(), dims=self.dim)
        mesh = add_mesh("vix_mesh", law, data, np.array([VIX_HORIZON]))
        zero = pt.zeros_like(self.quoted)
        self.contracts = Contracts(zero, zero + VIX_HORIZON, pt.arange(zero.size), mesh)

    def observe(self, v: Tensor, p: Values) -> Tensor:
        law = vix_law(log_vix(self.law, v[self.index], self.contracts, p), p)
        return pm.modelcontext(None).register_rv(law, "vix", observed=self.quoted, dims=(self.dim,))

    def shocks(self, v: Tensor, p: Values) -> tuple[Tensor, float]:
        level = log_vix(self.law, v[self.index], self.contracts, p)
        return (pt.log(self.quoted) - level) / p.vix_scale, 1.0
