"""Where quotes stand on a surface of pricing errors, and what earlier quotes say of its size."""

from itertools import product
from math import log
from typing import NamedTuple

import numpy as np
import pandas as pd

from custom_ops.kernels.surface import SHAPES
from zoo.data import DataError, MarketData
from zoo.equations.dynamics import DAYS
from zoo.equations.observations._observation import option_terms

# What earlier quotes and the asset's move say of each date's surface. No model takes part.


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


# Where quotes stand on a surface of errors. Nothing here looks at a quote's own price.


_FURTHEST = 3.0  # of z, so that a wrong volatility cannot make the shapes explode
_PIVOT = 45 / 365
_SAME_TENOR = 0.1  # in the log of the maturity


class SurfaceLayout(NamedTuple):
    """The tables of `kernels.surface.one_date.Layout`."""

    quotes: np.ndarray
    chains: np.ndarray
    dates: np.ndarray

    @property
    def date_of_chains(self) -> np.ndarray:
        """Each chain's row of `dates`."""
        return _repeated(self.dates)

    @property
    def date_of_quotes(self) -> np.ndarray:
        return self.date_of_chains[_repeated(self.chains)]


def _repeated(ranges: np.ndarray) -> np.ndarray:
    return np.arange(len(ranges)).repeat((ranges[:, 1] - ranges[:, 0]).astype(int))


def trading_days(dt: np.ndarray) -> np.ndarray:
    """The time of each date, from the years in each step."""
    return DAYS * np.r_[0, np.cumsum(dt)]


def surface_layout(
    quotes: pd.DataFrame, date: np.ndarray, clock: np.ndarray, history: History
) -> SurfaceLayout:
    """The layout of quotes whose positions among the dates are `date`.

    `clock` has every date's `trading_days`.
    """
    expiry = quotes["expiry"].to_numpy("datetime64[ns]").astype(np.int64)
    later_date, later_expiry = np.diff(date), np.diff(expiry)
    if (later_date < 0).any() or (later_expiry[later_date == 0] < 0).any():
        raise DataError("Surface errors need quotes in the order of their dates and expiries")
    starts = np.flatnonzero(np.r_[True, (later_date > 0) | (later_expiry > 0)])
    firsts = np.flatnonzero(np.r_[True, np.diff(date[starts]) > 0])
    time = clock[date[starts]]
    slots, gaps = _slots(firsts, expiry[starts], quotes["maturity"].to_numpy()[starts], time)
    chains = np.c_[starts, np.r_[starts[1:], len(quotes)], gaps, slots]
    gaps = np.diff(time[firsts], prepend=-np.inf)
    scales = history.scale * history.stir
    dates = np.c_[firsts, np.r_[firsts[1:], len(starts)], gaps, scales[: len(firsts)]]
    vol, scale = (each[_repeated(dates)[_repeated(chains)]] for each in (history.vol, scales))
    spreads = _half_spreads(quotes, date, vol) / scale
    table = np.c_[shapes_of(quotes, vol), spreads, vol * _calendar(quotes)]
    return SurfaceLayout(*map(np.ascontiguousarray, (table, chains, dates)))


def shapes_of(options: pd.DataFrame, vol: np.ndarray) -> np.ndarray:
    """The skew, the curvature, the level and the slope over maturities, in columns."""
    z, maturity = _moneyness(options, vol), options["maturity"].to_numpy(float)
    return np.c_[z, z**2, np.ones(len(z)), np.log(maturity / _PIVOT)]


def _moneyness(options: pd.DataFrame, vol: np.ndarray) -> np.ndarray:
    forward, strike, maturity, _ = option_terms(options)
    return _FURTHEST * np.tanh(np.log(strike / forward) / (vol * np.sqrt(maturity)) / _FURTHEST)


def _half_spreads(quotes: pd.DataFrame, date: np.ndarray, vol: np.ndarray) -> np.ndarray:
    """As volatilities. A quote without a spread takes its date's widest, or else none."""
    forward, _, maturity, discount = option_terms(quotes)
    # Fatter than Black's, as a smile makes it in the wings.
    bell = (1 + _moneyness(quotes, vol) ** 2 / 6) ** -3 / np.sqrt(2 * np.pi)
    vega = discount * forward * np.sqrt(maturity) * bell
    half = (quotes["ask"] - quotes["bid"]) / (2 * vega)
    half = half.where(half >= 0)
    return half.fillna(half.groupby(date).transform("max")).fillna(0).to_numpy()


def _calendar(quotes: pd.DataFrame) -> np.ndarray:
    """The share by which an implied volatility would rise if variance accrued on weekdays alone."""
    date, expiry = (quotes[name].to_numpy("datetime64[D]") for name in ("date", "expiry"))
    day = np.timedelta64(1, "D")
    weekdays, days = np.busday_count(date + day, expiry + day), (expiry - date) / day
    return np.log(np.maximum(weekdays, 0.5) / np.maximum(days * 5 / 7, 0.5)) / 2


def _slots(
    firsts: np.ndarray, expiry: np.ndarray, maturity: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's slot, and the gap since the chain that it follows there, or infinity.

    A chain follows the last one of its expiry. Failing that it follows one of about its maturity
    that no other does, as suits quotes at constant tenors.
    """
    slots, gaps = np.zeros(len(expiry), int), np.full(len(expiry), np.inf)
    holders: list[int] = []  # each slot's last chain
    for chains in map(range, firsts, [*firsts[1:], len(expiry)]):
        by_expiry = {expiry[chain]: slot for slot, chain in enumerate(holders)}
        found = {chain: by_expiry[expiry[chain]] for chain in chains if expiry[chain] in by_expiry}
        dropped = {
            slot: maturity[holder]
            for slot, holder in enumerate(holders)
            if slot not in found.values() and time[holder] < time[chains[0]]
        }
        found |= _by_tenor({x: maturity[x] for x in chains if x not in found}, dropped)
        for chain in chains:
            if chain in found:
                slots[chain] = found[chain]
                gaps[chain] = time[chain] - time[holders[found[chain]]]
                holders[found[chain]] = chain
            else:
                slots[chain] = len(holders)
                holders.append(chain)
    return slots, gaps


def _by_tenor(chains: dict[int, float], slots: dict[int, float]) -> dict[int, int]:
    """Pair chains with slots of about their maturity, the nearest first."""
    pairs = product(chains, slots)
    distances = {(chain, slot): abs(log(chains[chain] / slots[slot])) for chain, slot in pairs}
    found: dict[int, int] = {}
    for (chain, slot), distance in sorted(distances.items(), key=lambda item: item[1]):
        if distance < _SAME_TENOR and chain not in found and slot not in found.values():
            found[chain] = slot
    return found


def owners_of_shocks(layout: SurfaceLayout) -> np.ndarray:
    """The row of `layout.dates` that each of a panel's shocks belongs to."""
    common = np.arange(len(layout.dates)).repeat(SHAPES)
    return np.r_[layout.date_of_quotes, layout.date_of_chains.repeat(2), common]
