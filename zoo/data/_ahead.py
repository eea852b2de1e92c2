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
    forward = net_spots(data, quotes) * np.exp(found["carry"] * quotes["maturity"])
    discount = np.exp(-found["rate"] * quotes["maturity"])
    terms = forward, quotes["strike"], quotes["maturity"], discount
    vol = pricing.implied_vol(quotes["price"], *terms, quotes["type"] == "call")
    # A quote under this forward's intrinsic value has no volatility to take a vega from.
    vol = np.where(vol > 0, vol, quotes["implied_vol"])
    return quotes.assign(forward=forward, discount=discount, implied_vol=vol)


def latest_forwards(data: MarketData, options: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Forwards and discounts on the last date, at the annual rates of the last quoted one."""
    expiry, maturity = pd.DatetimeIndex(options["expiry"]), options["maturity"].to_numpy()
    carry = rate = 0.0
    if len(data.quotes):
        chains = _chains(data).loc[data.quotes["date"].iloc[-1]]
        days, known = expiry.as_unit("ns").astype("int64"), chains.index.astype("int64")
        carry, rate = (np.interp(days, known, chains[name]) for name in ("carry", "rate"))
    return net_spots(data, options) * np.exp(carry * maturity), np.exp(-rate * maturity)


def _carried_over(data: MarketData) -> pd.DataFrame:
    """For each date and expiry, the annual `carry` and `rate` of the last quoted date."""
    chains = _chains(data)
    carry, rate = chains["carry"].to_numpy(), chains["rate"].to_numpy()
    known_carry, known_rate = carry.copy(), rate.copy()
    days = chains.index.get_level_values("expiry").astype("int64")
    for before, now in pairwise(chains.groupby("date").indices.values()):
        known_carry[now] = np.interp(days[now], days[before], carry[before])
        known_rate[now] = np.interp(days[now], days[before], rate[before])
    return pd.DataFrame({"carry": known_carry, "rate": known_rate}, chains.index)


def _chains(data: MarketData) -> pd.DataFrame:
    """By date and expiry: the annual `carry` from the net spot to the forward, and the `rate`."""
    firsts = data.quotes.drop_duplicates(["date", "expiry"])
    chains = firsts.assign(
        carry=np.log(firsts["forward"] / net_spots(data, firsts)) / firsts["maturity"],
        rate=-np.log(firsts["discount"]) / firsts["maturity"],
    )
    return chains.set_index(["date", "expiry"]).sort_index()[["carry", "rate"]]


def spots(data: MarketData, options: pd.DataFrame) -> np.ndarray:
    """Each option's spot: a trade's own, or else its date's price."""
    closes = data.prices[options["date"]].to_numpy()
    own = options["spot"].to_numpy() if "spot" in options else np.nan
    return np.where(np.isnan(own), closes, own)


def net_spots(data: MarketData, options: pd.DataFrame) -> np.ndarray:
    """The same, less the cash dividends until its expiry. A forward moves with that."""
    paid = np.r_[0, data.dividends.cumsum()]
    by_date, by_expiry = (
        data.dividends.index.searchsorted(options[name], "right") for name in ("date", "expiry")
    )
    return spots(data, options) - (paid[by_expiry] - paid[by_date])
