"""The forwards on which a date's quotes are priced ahead.

Put-call parity takes a forward from the very quotes that are to be predicted. That suits a test of
the volatility alone. A forecast of the price itself can know only an earlier date's basis.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from zoo import pricing
from zoo.data._market import MarketData

SAME_DAY, PREVIOUS = "same_day", "previous"
MEANINGS = {
    SAME_DAY: "each date's own forwards, which may come from its quotes by put-call parity",
    PREVIOUS: "forwards from each date's spot and the previous date's basis",
}


def check_forwards(forwards: str) -> None:
    if not isinstance(forwards, str) or forwards not in MEANINGS:
        raise ValueError(f'forwards must be "{SAME_DAY}" or "{PREVIOUS}", not {forwards!r}')


def quotes_ahead(data: MarketData, forwards: str) -> pd.DataFrame:
    """The quotes, with the `forward`, `discount` and `implied_vol` to price them ahead on.

    The first date with quotes has none before it, and keeps its own.
    """
    check_forwards(forwards)
    if forwards == SAME_DAY or data.quotes.empty:
        return data.quotes
    quotes = data.quotes
    found = quotes[["date", "expiry"]].join(_carried_over(data), on=["date", "expiry"])
    forward, discount = found["forward"], found["discount"]
    terms = forward, quotes["strike"], quotes["maturity"], discount
    vol = pricing.implied_vol(quotes["price"], *terms, quotes["type"] == "call")
    # A quote under this forward's intrinsic value has no volatility to take a vega from.
    vol = np.where(vol > 0, vol, quotes["implied_vol"])
    return quotes.assign(forward=forward, discount=discount, implied_vol=vol)


def _carried_over(data: MarketData) -> pd.DataFrame:
    """Each date and expiry's forward and discount, at the annual rates of the last quoted date."""
    chains = data.quotes.groupby(["date", "expiry"])[["maturity", "forward", "discount"]].first()
    date, expiry = (chains.index.get_level_values(name) for name in ("date", "expiry"))
    paid = np.r_[0, data.dividends.cumsum()]
    by_date, by_expiry = (data.dividends.index.searchsorted(x, "right") for x in (date, expiry))
    net_spot = data.prices[date].to_numpy() - (paid[by_expiry] - paid[by_date])
    maturity = chains["maturity"].to_numpy()
    carry = np.log(chains["forward"].to_numpy() / net_spot) / maturity
    rate = -np.log(chains["discount"].to_numpy()) / maturity

    known_carry, known_rate, days = carry.copy(), rate.copy(), expiry.astype("int64")
    for before, now in pairwise(chains.groupby("date").indices.values()):
        known_carry[now] = np.interp(days[now], days[before], carry[before])
        known_rate[now] = np.interp(days[now], days[before], rate[before])
    forward, discount = net_spot * np.exp(known_carry * maturity), np.exp(-known_rate * maturity)
    return pd.DataFrame({"forward": forward, "discount": discount}, chains.index)
