"""What the quotes before each date say of its surface. No model takes part."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.data import MarketData

USUAL_VOL, USUAL_RESTLESSNESS = 0.2, 0.025
"""Where the errors' sizes are stated."""

_LEAST_VOL, _LEAST_RESTLESSNESS = 0.01, 0.002
_HALF_LIFE = 10  # in quoted dates
_POWER = 0.75  # under 1, or errors that are drawn at their own scale would not settle


class History(NamedTuple):
    """For each quoted date, and then for one after the last."""

    vol: np.ndarray
    """The implied volatility near the money, on the quoted date before."""
    scale: np.ndarray
    """Of the errors. It grows with that volatility, and with how the surface has been changing."""


def history_of(quotes: pd.DataFrame, fitted: MarketData) -> History:
    """Before the first quotes, the volatility is the one that the `fitted` data realised."""
    date = pd.factorize(quotes["date"])[0]
    weight = (quotes["delta"] * (1 - quotes["delta"])).to_numpy() ** 2 + 1e-12
    implied = np.bincount(date, weight * quotes["implied_vol"]) / np.bincount(date, weight)
    realised = np.sqrt(np.sum(fitted.returns**2) / fitted.dt.sum())
    vol = np.maximum(np.r_[realised, implied], _LEAST_VOL)
    changes = np.log(np.maximum(_reshaping(quotes, date) / vol[1:], _LEAST_RESTLESSNESS))
    logs = pd.Series(np.r_[0, changes - np.log(USUAL_RESTLESSNESS)])
    lately = logs.ewm(halflife=_HALF_LIFE, adjust=False, ignore_na=True).mean().to_numpy()
    return History(vol, vol / USUAL_VOL * np.exp(_POWER * lately))


def _reshaping(quotes: pd.DataFrame, date: np.ndarray) -> np.ndarray:
    """On each date, how unevenly the implied volatilities moved since the last; or else NaN.

    Each is compared with the last smile of its expiry, at the same moneyness. Quotes at
    constant tenors have none, and take that of the same days to expiry.
    """
    moneyness = np.log(quotes["strike"] / quotes["forward"]).to_numpy()
    vol = quotes["implied_vol"].to_numpy()
    days = np.round(365 * quotes["maturity"].to_numpy())
    chains, by_tenor = (quotes.groupby([date, key]).indices for key in ("expiry", days))
    moves = np.full(len(quotes), np.nan)
    for (day, expiry), rows in chains.items():
        last = chains.get((day - 1, expiry), by_tenor.get((day - 1, days[rows[0]])))
        if last is not None:
            moves[rows] = vol[rows] - np.interp(moneyness[rows], moneyness[last], vol[last])
    return pd.Series(moves).groupby(date).std().to_numpy()
