"""What a hedged option, and a share, have gained when the hedge is closed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo import pricing
from zoo.data import CONTRACT, MarketData, forwards_on_their_dates, spots

_ANY_SPREAD = 5e-4  # of the forward, which a cheap option's spread may always be


class Gains(NamedTuple):
    """For each option held, net of interest."""

    due: np.ndarray
    """Whether the data reach the end of the hedge."""
    option: np.ndarray
    """NaN unless the hedge is due and can be settled."""
    share: np.ndarray
    is_interpolated: np.ndarray
    """Whether the option has no quote of its own at the end."""


def gains(held: pd.DataFrame, horizon: int, data: MarketData, market: MarketData) -> Gains:
    """Hold the options for `horizon` dates of `data`, and settle on the quotes of the `market`.

    One that expires sooner is closed then, at its payoff, if the data have that date's price.
    """
    dates, spot = data.prices.index, data.prices.to_numpy()
    start, at_expiry = dates.get_indexer(held["date"]), dates.get_indexer(held["expiry"])
    due = start + horizon < len(dates)
    end = np.minimum(start + horizon, len(dates) - 1)
    expired = (at_expiry >= 0) & (at_expiry <= end)
    end = np.where(expired, at_expiry, end)

    sign = np.where(held["type"] == "call", 1.0, -1.0)
    payoff = np.maximum(sign * (spot[end] - held["strike"].to_numpy()), 0)
    quotes = _without_stubs(market.all_quotes)
    quoted = _quoted(held.assign(date=dates[end]), quotes)
    closing = np.where(expired, payoff, quoted["price"])
    is_unquoted = np.isnan(closing) & due & (quoted["expiry"] > quoted["date"]).to_numpy()
    is_unquoted &= quoted["date"].isin(quotes["date"]).to_numpy()
    if is_unquoted.any():
        closing[is_unquoted] = _from_the_smile(quoted[is_unquoted], market, quotes)
    # A trade is hedged, and closed, at its own spot.
    bought, sold = spots(data, held), np.where(expired, spot[end], spots(data, quoted))

    part = (dates[end] - dates[start]).days.to_numpy() / 365 / held["maturity"].to_numpy()
    growth = held["discount"].to_numpy() ** -part
    if len(data.dividends):
        earned = np.r_[0, data.returns.cumsum()]
        share = sold * spot[start] / spot[end] * np.exp(earned[end] - earned[start])
    else:
        share = sold * (bought / (held["forward"] * held["discount"]).to_numpy()) ** part
    option = np.where(due, closing - held["price"].to_numpy() * growth, np.nan)
    return Gains(due, option, share - bought * growth, is_unquoted)


def _without_stubs(quotes: pd.DataFrame) -> pd.DataFrame:
    """A quote such as 32/990 only keeps a market open, and its mid is no price."""
    widest = np.maximum(quotes["price"] / 2, _ANY_SPREAD * quotes["forward"])
    return quotes[~(quotes["ask"] - quotes["bid"] > widest)]


def _quoted(options: pd.DataFrame, market: pd.DataFrame) -> pd.DataFrame:
    """Each option's `price` on its date, or NaN. Trades count at their mean, as does their spot."""
    keys = list(CONTRACT)
    means = market.groupby(keys)[[name for name in ("price", "spot") if name in market]].mean()
    return options[keys].join(means, on=keys)


def _from_the_smile(options: pd.DataFrame, market: MarketData, quotes: pd.DataFrame) -> np.ndarray:
    """Prices from the implied volatilities of the other options on their dates.

    The total variance is linear between expiries, and the volatility is constant beyond them.
    """
    maturity, forward, discount = forwards_on_their_dates(market, options)
    k, vols = np.log(options["strike"].to_numpy() / forward), np.empty(len(options))
    smiles, by_date = _smile_points(quotes), options.groupby("date").indices
    for date, at in by_date.items():
        chains = [x.to_numpy().T for _, x in smiles.loc[[date]].groupby(level="expiry")]
        years = np.array([chain[0].mean() for chain in chains])
        totals = np.array([_smile(k[at], *chain[1:]) ** 2 for chain in chains]).T * years
        within = np.clip(maturity[at], years[0], years[-1])
        found = [np.interp(x, years, total) for x, total in zip(within, totals, strict=True)]
        vols[at] = np.sqrt(found / within)
    call = (options["type"] == "call").to_numpy()
    return pricing.black(forward, options["strike"], maturity, vols, discount, call)


def _smile_points(quotes: pd.DataFrame) -> pd.DataFrame:
    """By date and expiry: each maturity, log moneyness and volatility, in the order of moneyness.

    Quotes in the money are the less precise, and count only in a chain that has no others.
    """
    points = quotes.assign(k=np.log(quotes["strike"] / quotes["forward"]))
    is_out = (points["k"] >= 0) == (points["type"] == "call")
    points = points[is_out | ~is_out.groupby([points["date"], points["expiry"]]).transform("any")]
    ordered = points.sort_values(["date", "expiry", "k"]).set_index(["date", "expiry"])
    return ordered[["maturity", "k", "implied_vol"]]


def _smile(at: np.ndarray, k: np.ndarray, vol: np.ndarray) -> np.ndarray:
    """Linear between the quotes. Beyond them it goes on with the slope of that half of them."""
    found, half = np.interp(at, k, vol), max(len(k) // 2, 2)
    beyond = np.minimum(at - k[0], 0), np.maximum(at - k[-1], 0)
    for side, distance in zip((slice(half), slice(-half, None)), beyond, strict=True):
        if (apart := k[side] - k[side].mean()).any():
            found = found + distance * (apart @ vol[side]) / (apart @ apart)
    return found.clip(vol.min() / 2, 2 * vol.max())
