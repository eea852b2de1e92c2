"""What a hedged option, and a share, have gained when the hedge is closed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.data import MarketData, spots

_CHAIN = ["date", "expiry"]


class Gains(NamedTuple):
    """For each option held, net of interest."""

    due: np.ndarray
    """Whether the data reach the end of the hedge."""
    option: np.ndarray
    """NaN unless the hedge is due and can be settled."""
    share: np.ndarray


def gains(held: pd.DataFrame, horizon: int, data: MarketData, market: pd.DataFrame) -> Gains:
    """Hold the options for `horizon` dates of `data`, and settle on the quotes in `market`.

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
    quoted = _quoted(held.assign(date=dates[end]), market)
    closing = np.where(expired, payoff, quoted["price"])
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
    return Gains(due, option, share - bought * growth)


def _quoted(options: pd.DataFrame, market: pd.DataFrame) -> pd.DataFrame:
    """Each option's `price` on its date, or NaN. Trades count at their mean, as does their spot."""
    keys = [*_CHAIN, "strike", "type"]
    means = market.groupby(keys)[[name for name in ("price", "spot") if name in market]].mean()
    return options[keys].join(means, on=keys)
