"""Option quotes as an observed variable."""

from abc import ABC, abstractmethod

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo import pricing
from zoo.backend import Tensor, add_dimension
from zoo.data import MarketData
from zoo.equations._priors import Values
from zoo.equations.dynamics import Contracts, Dynamics, pricing_order
from zoo.equations.observations._errors import Errors, model_of, persists
from zoo.equations.observations._observation import (
    PRICE_FLOOR,
    add_mesh,
    option_terms,
    vega_tangent,
)


class Quotes(ABC):
    """The quotes of some data around their `price`. Making one adds its data to the model.

    `dt` has the years in each step. The rows of `contract_terms` are each quote's log moneyness,
    maturity, discounted forward and discounted intrinsic value.
    """

    def __init__(self, data: MarketData, errors: Errors, dt: np.ndarray) -> None:
        self.errors, self.lagged = errors, persists(errors)
        forward, strike, maturity, discount = option_terms(data.quotes)
        is_call = (data.quotes["type"] == "call").to_numpy()
        date = data.prices.index.get_indexer(data.quotes["date"])
        vega_level, vega_slope = vega_tangent(data.quotes)
        # One array, because nutpie's compile time grows steeply with their number.
        terms = {
            "date": date,
            "order": pricing_order(maturity, date),
            "log_moneyness": np.log(strike / forward),
            "maturity": maturity,
            "discounted_forward": discount * forward,
            "intrinsic": pricing.black(forward, strike, 0, 0, discount, is_call),
            "vega_level": vega_level,
            "vega_slope": vega_slope,
        }
        self.dim = add_dimension("quote", np.arange(len(forward)))
        dims = add_dimension("term", list(terms)), self.dim
        table = pm.Data("quote_terms", np.array(list(terms.values())), dims=dims)
        self.terms = {name: table[i] for i, name in enumerate(terms)}
        start, end = (list(terms).index(name) for name in ("log_moneyness", "vega_level"))
        self.contract_terms, self.vega = table[start:end], table[end:]
        self.quoted = pm.Data("quoted_price", data.quotes["price"].to_numpy(float), dims=self.dim)
        self.measurement = model_of(errors)(errors, data, dt)
        self.measurement.add_data()
        self.date, self.group = self.measurement.date, self.measurement.group
        self.scales = self.measurement.scales

    @property
    def bucket(self) -> np.ndarray:
        return self.measurement.panel["bucket"].cat.codes.to_numpy()

    def pool_buckets(self) -> None:
        """Give the smoother one pseudo-observation, where each bucket would have its own."""
        self.group = np.zeros_like(self.group)

    @abstractmethod
    def price(self, v: Tensor, p: Values) -> Tensor:
        """The model's price of each quote. An infinite one has no probability."""

    def observe(self, v: Tensor, p: Values) -> Tensor:
        return self.observe_around(self.price(v, p), p)

    def observe_around(self, price: Tensor, p: Values) -> Tensor:
        """Add the quotes to the current model."""
        return self.measurement.observe(
            self.quoted, self.contract_terms, price, self.vega, p, self.dim
        )

    def shocks(self, v: Tensor, p: Values) -> tuple[Tensor, Tensor | float]:
        return self.measurement.shocks(self.quoted, self.price(v, p), self.vega, p)


class PricedQuotes(Quotes):
    """Quotes around a law's own prices."""

    def __init__(
        self, data: MarketData, errors: Errors, dt: np.ndarray, dynamics: Dynamics
    ) -> None:
        super().__init__(data, errors, dt)
        self.dynamics, self.index = dynamics, self.terms["date"].astype("int64")
        self.contracts = Contracts(
            self.terms["log_moneyness"],
            self.terms["maturity"],
            self.terms["order"].astype("int64"),
            add_mesh("quote_mesh", dynamics, data, data.quotes["maturity"].to_numpy(float)),
        )

    def price(self, v: Tensor, p: Values) -> Tensor:
        value = self.dynamics.time_value(v[self.index], self.contracts, p)
        usable = pt.switch(pt.isnan(value), np.inf, value + PRICE_FLOOR)
        return self.terms["discounted_forward"] * usable + self.terms["intrinsic"]
