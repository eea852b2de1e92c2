"""Where quotes stand on a surface of errors. Nothing here looks at a quote's own price."""

from itertools import product
from math import log
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoo.data import DataError
from zoo.equations.factors import DAYS
from zoo.equations.observations._contracts import option_terms
from zoo.equations.observations._surface_history import History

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
