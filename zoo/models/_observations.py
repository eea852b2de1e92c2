"""What the option market shows of the variance: quotes and the VIX."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize.elementwise import find_root

from zoo import pricing
from zoo.data import MarketData
from zoo.models._errors import Errors, panel_of
from zoo.models._evaluate import Tensor
from zoo.models._law import Contracts, Law, fixed_contracts, pricing_order
from zoo.models._priors import POSITIVE, Parameter, Prior, Values
from zoo.models._scatter import Scatter

_TERMS = ["forward", "strike", "maturity", "implied_vol", "discount", "price"]
VIX_HORIZON = 30 / 365
VIX_SCALE = Parameter(
    "vix_scale", "error in log VIX", POSITIVE, Prior("LogNormal", mu=-3.0, sigma=1.0)
)


class Observation(Protocol):
    """Observed values that each belong to one date. Making one adds its data."""

    date: np.ndarray
    """Each value's position among the dates."""
    group: np.ndarray
    """A number from 0, shared by the values that have one error scale."""
    lagged: bool
    """Whether a shock also depends on the variance of an earlier date."""

    def observe(self, v: Tensor, p: Values) -> None:
        """Add the observed variable to the current model."""

    def shocks(self, v: Tensor, p: Values) -> Tensor:
        """The standardised errors."""


def _mesh(name: str, law: Law, data: MarketData, maturity: np.ndarray) -> Tensor | None:
    mesh = law.mesh(data, maturity)
    return None if mesh is None else pm.Data(name, mesh)


def vega_tangent(quotes: pd.DataFrame) -> np.ndarray:
    """The level and slope of each quote's vega, as a straight line in its price."""
    forward, strike, maturity, vol, discount, price = quotes[_TERMS].to_numpy(float).T
    total = vol**2 * maturity
    slope = (np.log(strike / forward) ** 2 / total - total / 4) / vol
    return np.array([pricing.vega(forward, strike, maturity, vol, discount) - slope * price, slope])


def vol_with_vega_errors(
    k: np.ndarray, tau: np.ndarray, vol: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The volatility of each price that lies its error, times its own vega, from that at `vol`."""

    def price(vol: np.ndarray, k: np.ndarray, tau: np.ndarray) -> np.ndarray:
        return pricing.black(1, np.exp(k), tau, vol, call=k >= 0)

    def miss(vol: np.ndarray, k: np.ndarray, tau: np.ndarray, *given: np.ndarray) -> np.ndarray:
        return price(vol, k, tau) - given[0] - given[1] * pricing.vega(1, np.exp(k), tau, vol)

    terms = k, tau, price(vol, k, tau), errors
    return find_root(miss, (vol / 1000, 2 * vol + 10 * np.abs(errors) + 1), args=terms).x


def option_terms(options: pd.DataFrame) -> np.ndarray:
    """The forward, strike, maturity and discount of each row, on the first axis."""
    return options[["forward", "strike", "maturity", "discount"]].to_numpy(float).T


def price_graph(
    law: Law, data: MarketData, options: pd.DataFrame, date: np.ndarray
) -> Callable[..., Tensor]:
    """From v, p and any change in the log of the forwards, to fixed options' prices at ``v[date]``.

    `options` has the columns of `MarketData.quotes` that describe a contract and its market.
    """
    forward, strike, maturity, discount = option_terms(options)
    fixed = fixed_contracts(law, data, np.log(strike / forward), maturity, date)
    sign = np.where(options["type"] == "call", 1.0, -1.0)

    def price(v: Tensor, p: Values, move: Tensor | float = 0.0) -> Tensor:
        contracts = replace(fixed, log_moneyness=fixed.log_moneyness - move)
        moved = forward * pt.exp(move)
        intrinsic = pt.maximum(sign * (moved - strike), 0)
        return discount * (moved * law.time_value(v[date], contracts, p) + intrinsic)

    return price


def with_flat_vega(terms: Tensor, vega: Tensor) -> Tensor:
    """A model's `quote_terms`, with one vega for every quote and price."""
    return terms[-2:].set(pt.stack([vega, 0.0])[:, None])


class Quotes:
    """Option prices."""

    def __init__(self, data: MarketData, law: Law, errors: Errors) -> None:
        self.law, self.lagged = law, errors.persistent
        forward, strike, maturity, _, discount, price = data.quotes[_TERMS].to_numpy(float).T
        is_call = (data.quotes["type"] == "call").to_numpy()
        self.date = data.prices.index.get_indexer(data.quotes["date"])
        vega_level, vega_slope = vega_tangent(data.quotes)
        # One array, because nutpie's compile time grows steeply with their number.
        terms = {
            "date": self.date,
            "order": pricing_order(maturity, self.date),
            "log_moneyness": np.log(strike / forward),
            "maturity": maturity,
            "discounted_forward": discount * forward,
            "intrinsic": pricing.black(forward, strike, 0, 0, discount, is_call),
            "vega_level": vega_level,
            "vega_slope": vega_slope,
        }
        pm.modelcontext(None).add_coords({"quote": np.arange(len(price)), "term": list(terms)})
        table = pm.Data("quote_terms", np.array(list(terms.values())), dims=("term", "quote"))
        date, order, k, tau, self.unit, self.intrinsic = (table[i] for i in range(6))
        self.vega = table[6:]
        self.index, self.contracts = (
            date.astype("int64"),
            Contracts(k, tau, order.astype("int64"), _mesh("quote_mesh", law, data, maturity)),
        )
        self.quoted = pm.Data("quoted_price", price, dims="quote")
        panel = panel_of(errors, data)
        self.scatter = Scatter(errors, panel)
        self.group = panel["bucket"].cat.codes.to_numpy() * (errors.covariance != "common")

    def price(self, v: Tensor, p: Values) -> Tensor:
        """The model's price of each quote."""
        value = self.law.time_value(v[self.index], self.contracts, p)
        # An infinite price gives what cannot be priced a log density of minus infinity.
        # The floor lies under the pricer's accuracy. It keeps a log and its gradient finite.
        return self.unit * pt.switch(pt.isnan(value), np.inf, value + 1e-13) + self.intrinsic

    def observe(self, v: Tensor, p: Values) -> None:
        self.scatter.observe(self.quoted, self.price(v, p), self.vega, p)
        if self.scatter.errors.covariance == "full":
            model = pm.modelcontext(None)
            model.add_coord("other_bucket", model.coords["bucket"])
            pm.Deterministic(
                "error_correlation", self.scatter.correlation(p), dims=("bucket", "other_bucket")
            )

    def shocks(self, v: Tensor, p: Values) -> Tensor:
        return self.scatter.shocks(self.quoted, self.price(v, p), self.vega, p)


class Vix:
    """The VIX: the root of the expected average variance over 30 days, with a lognormal error."""

    def __init__(self, data: MarketData, law: Law) -> None:
        self.law, self.lagged, self.group = law, False, np.zeros(len(data.vix), int)
        pm.modelcontext(None).add_coord("vix_date", data.vix.index)
        self.date = data.prices.index.get_indexer(data.vix.index)
        self.index = pm.Data("vix_position", self.date, dims="vix_date")
        self.quoted = pm.Data("quoted_vix", data.vix.to_numpy(), dims="vix_date")
        mesh, zero = (
            _mesh("vix_mesh", law, data, np.array([VIX_HORIZON])),
            pt.zeros_like(self.quoted),
        )
        self.contracts = Contracts(zero, zero + VIX_HORIZON, pt.arange(zero.size), mesh)

    def _log_level(self, v: Tensor, p: Values) -> Tensor:
        average = self.law.average_variance(v[self.index], self.contracts, p)
        return pt.log(pt.switch(average > 0, average, np.inf)) / 2

    def observe(self, v: Tensor, p: Values) -> None:
        level = self._log_level(v, p)
        pm.LogNormal("vix", level, p.vix_scale, observed=self.quoted, dims="vix_date")

    def shocks(self, v: Tensor, p: Values) -> Tensor:
        return (pt.log(self.quoted) - self._log_level(v, p)) / p.vix_scale
