"""The model's implied volatilities beside the market's."""

import datetime

import numpy as np
import pandas as pd
import xarray as xr

from zoo.analysis._bands import band
from zoo.inference._prices import implied_vols, model_prices
from zoo.inference._record import Fit


def fitted_quotes(fit: Fit) -> pd.DataFrame:
    """The fit's quotes, of which there must be some."""
    if fit.data.quotes.empty:
        raise ValueError("This fit has no option quotes.")
    return fit.data.quotes


def pricing_errors(idata: xr.DataTree, *, draws: int = 200) -> pd.DataFrame:
    """The fitted quotes, with the model's view of each.

    Adds `model_price` (the posterior mean over `draws` draws), its implied volatility `model_vol`,
    and `error`: the quote's implied volatility minus the model's, as a decimal.

    Examples
    --------
    >>> zoo.analysis.pricing_errors(idata).groupby("type")["error"].std()  # doctest: +SKIP
    """
    fit = Fit(idata)
    quotes = fitted_quotes(fit)
    price = model_prices(fit, quotes, fit.draws(draws)).mean(axis=0)
    vol = implied_vols(quotes, price)
    return quotes.assign(model_price=price, model_vol=vol, error=quotes["implied_vol"] - vol)


def smile(
    idata: xr.DataTree, date: str | datetime.date, prob: float = 0.9, *, draws: int = 400
) -> pd.DataFrame:
    """The posterior of the model's implied volatility on a date, over the quoted expiries.

    There are 41 strikes for each expiry, spanning its quotes. `lower`, `median` and `upper` are
    decimal volatilities, and the interval has probability `prob`.

    Examples
    --------
    >>> zoo.analysis.smile(idata, "2021-06-01").groupby("expiry")["median"].min()  # doctest: +SKIP
    """
    fit = Fit(idata)
    quotes = fitted_quotes(fit)
    quoted = quotes[quotes["date"] == pd.Timestamp(date)]
    if quoted.empty:
        nearest = quotes["date"][(quotes["date"] - pd.Timestamp(date)).abs().idxmin()]
        raise ValueError(f"There are no quotes on {date}. The nearest are on {nearest:%Y-%m-%d}.")
    grids = []
    for _, group in quoted.groupby("expiry"):
        k = np.log(group["strike"] / group["forward"])
        margin = 0.3 * (group["implied_vol"] * np.sqrt(group["maturity"])).median()
        grid = group[["date", "expiry", "maturity", "forward", "discount"]].iloc[[0] * 41]
        k = np.linspace(k.min() - margin, k.max() + margin, len(grid))
        grids.append(
            grid.assign(strike=grid["forward"] * np.exp(k), type=np.where(k < 0, "put", "call"))
        )
    options = pd.concat(grids, ignore_index=True)
    vols = implied_vols(options, model_prices(fit, options, fit.draws(draws)))
    return options.assign(**band(vols, prob))
