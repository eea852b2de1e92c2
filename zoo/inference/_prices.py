"""A fitted model's prices for any table of options."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from zoo import pricing
from zoo.inference._record import Fit
from zoo.models._errors import centre_of_quotes
from zoo.models._evaluate import interpreted
from zoo.models._law import Law, fixed_contracts
from zoo.models._priors import Values


def model_prices(
    fit: Fit, options: pd.DataFrame, draws: Mapping[str, np.ndarray], law: Law | None = None
) -> np.ndarray:
    """Where the model centres each option's quote, as (draw, option).

    `options` has the columns of `MarketData.quotes` that describe a contract and its market.
    `law` stands in for the fit's own.
    """
    law = law or fit.law
    if missing := [each.name for each in law.parameters if each.name not in draws]:
        raise ValueError(f"A fit to returns alone cannot price options: it lacks {missing[0]}.")
    date = fit.data.prices.index.get_indexer(options["date"])
    forward, strike, maturity, discount = _terms(options)
    inputs = {name: pt.tensor(name, shape=(None,) * (x.ndim - 1)) for name, x in draws.items()}
    p = Values(**{name: x for name, x in inputs.items() if name != "v"})
    contracts = fixed_contracts(law, fit.data, np.log(strike / forward), maturity, date)
    value = law.time_value(inputs["v"][date], contracts, p)
    intrinsic = pricing.black(forward, strike, 0, 0, discount, options["type"] == "call")
    price = centre_of_quotes(fit.errors, discount * forward * value + intrinsic, p)
    function = interpreted(list(inputs.values()), [price])
    return np.array([function(*draw)[0] for draw in zip(*draws.values(), strict=True)])


def implied_vols(options: pd.DataFrame, prices: np.ndarray) -> np.ndarray:
    """Black's volatilities of the prices, with 0 for one under the intrinsic value."""
    forward, strike, maturity, discount = _terms(options)
    call = options["type"] == "call"
    prices = np.maximum(prices, pricing.black(forward, strike, 0, 0, discount, call))
    return pricing.implied_vol(prices, forward, strike, maturity, discount, call)


def _terms(options: pd.DataFrame) -> np.ndarray:
    return options[["forward", "strike", "maturity", "discount"]].to_numpy(float).T
