"""What earlier quotes and the asset's move say of each date's surface. No model takes part."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.data import MarketData

USUAL_VOL, USUAL_RESTLESSNESS = 0.2, 0.025
"""Where the errors' sizes are stated."""

_LEAST_VOL, _LEAST_RESTLESSNESS = 0.01, 0.002
_HALF_LIFE = 10  # in quoted dates
_POWER = 0.75  # under 1, or errors that are drawn at their own scale would not settle
_WITH_THE_MOVE = 1 / 3  # the share of the errors' variance that comes with a usual move


class History(NamedTuple):
    """For each quoted date, and then for one after the last."""

    vol: np.ndarray
    """The implied volatility near the money, on the quoted date before."""
    scale: np.ndarray
    """Of the errors. It grows with that volatility, and with how the surface has been changing."""
    stir: np.ndarray
    """A factor on that scale for the date alone. It grows with the size of the asset's move."""


def history_of(data: MarketData, dt: np.ndarray, fitted: MarketData) -> History:
    """Before the first quotes, the volatility is the one that the `fitted` data realised.

    `dt` has the years in each step. The date after the last quoted one is the data's last.
    """
    quotes = data.quotes
    date = pd.factorize(quotes["date"])[0]
    weight = (quotes["delta"] * (1 - quotes["delta"])).to_numpy() ** 2 + 1e-12
    implied = np.bincount(date, weight * quotes["implied_vol"]) / np.bincount(date, weight)
    realised = np.sqrt(np.sum(fitted.returns**2) / fitted.dt.sum())
    vol = np.maximum(np.r_[realised, implied], _LEAST_VOL)
    changes = np.log(np.maximum(_reshaping(quotes, date) / vol[1:], _LEAST_RESTLESSNESS))
    logs = pd.Series(np.r_[0, changes - np.log(USUAL_RESTLESSNESS)])
    lately = logs.ewm(halflife=_HALF_LIFE, adjust=False, ignore_na=True).mean().to_numpy()
    stir = np.sqrt(1 + _WITH_THE_MOVE * (_squared_moves(data, dt, vol) - 1))
    return History(vol, vol / USUAL_VOL * np.exp(_POWER * lately), stir)


def _squared_moves(data: MarketData, dt: np.ndarray, vol: np.ndarray) -> np.ndarray:
    """The log price's move since the quoted date before, in standard deviations; or else 1."""
    quoted = data.prices.index.get_indexer(data.quotes["date"].unique())
    ends = np.r_[quoted[0], quoted, len(dt)]
    moves = np.diff(np.log(data.prices.to_numpy()[ends]))
    variances = vol**2 * np.diff(np.r_[0, np.cumsum(dt)][ends])
    return np.divide(moves**2, variances, out=np.ones(len(vol)), where=variances > 0)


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
