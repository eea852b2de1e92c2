"""Dates on which the market was closed, but which a vendor filled with the close before."""

import numpy as np
import pandas as pd
from pandas.tseries import holiday

from zoo.data._errors import counted
from zoo.data._ledger import Ledger

_RARE = 0.1  # of repeats on other days. A pegged or coarse price repeats anywhere


def is_idle(ranges: pd.DataFrame) -> pd.Series:
    """Which of a series' rows show no trading, by whichever of high, low and volume it has."""
    signs = [ranges["volume"] > 0] if "volume" in ranges else []
    if "high" in ranges and "low" in ranges:
        is_copied = (ranges[["high", "low"]].diff() == 0).all(axis=1)
        # A range outweighs a volume, which vendors of indices often leave out.
        signs.insert(0, (ranges["high"] > ranges["low"]) & (ranges["low"] > 0) & ~is_copied)
    if "open" in ranges:
        signs.append(ranges["open"] > 0)
    usable = (~traded for traded in signs if traded.mean() > 0.5)
    return next(usable, pd.Series(False, ranges.index))


def closed_days(prices: pd.Series, ledger: Ledger, idle: np.ndarray | bool = False) -> np.ndarray:
    """Which dates only repeat the close before, on an `idle` row or a day without a market."""
    repeats, dates = (prices.diff() == 0).to_numpy(), prices.index
    closed = repeats & idle
    if not (repeats & ~closed).any():
        return _noted(closed, dates, ledger)
    weekend = np.asarray(dates.day_of_week >= 5)
    if weekend[1:].any() and repeats[weekend].mean() > 0.9 and repeats[~weekend].mean() < 0.5:
        closed |= repeats & weekend
    weekdays, left = dates[~weekend], repeats[~weekend]
    on_holidays = np.zeros(len(left), bool)
    for days in _calendars(weekdays):
        # A repeat beside another, off the calendar, is a stale price and not a holiday.
        is_stale = np.convolve(left & ~days, [1, 0, 1])[1:-1] > 0
        if days.any() and left[days].mean() >= 0.8 and left[~days].mean() < _RARE:
            on_holidays |= days & left & ~is_stale
    is_padded = len(weekdays) == len(pd.bdate_range(dates[0], dates[-1]))
    if on_holidays.any() and is_padded:
        on_holidays = left  # every weekday has a row, so the market's own holidays have one too
    elif is_padded and _beyond_chance(prices[~weekend & ~closed]):
        ledger.note(
            "The prices have every weekday, and repeat more often than chance allows. Remove any "
            "holidays, whose returns of zero make the market look calmer than it was."
        )
    closed[~weekend] |= on_holidays
    return _noted(closed, dates, ledger)


def _beyond_chance(prices: pd.Series) -> bool:
    """A move of nothing should be about as common as the smallest other move."""
    moves = prices.diff().abs()
    repeats, smallest = (moves == 0).sum(), (moves <= 1.5 * moves[moves > 0].min()).sum()
    return bool(3 <= repeats < _RARE * len(moves) and repeats > 2 * (smallest - repeats))


def _calendars(dates: pd.DatetimeIndex) -> list[np.ndarray]:
    """Which of the dates are holidays of nearly all exchanges, of Western ones, and of US ones."""
    if dates.empty:
        return []
    christmas = holiday.Holiday("Christmas", month=12, day=25, observance=holiday.nearest_workday)
    july = holiday.Holiday("4 July", month=7, day=4, observance=holiday.nearest_workday)
    american = [holiday.USMartinLutherKingJr, holiday.USPresidentsDay, holiday.USMemorialDay]
    american += [july, holiday.USLaborDay, holiday.USThanksgivingDay]
    calendars = [np.asarray((dates.month == 1) & (dates.day == 1))]
    for rules in ([holiday.GoodFriday, christmas], american):
        days = [day for rule in rules for day in rule.dates(dates[0], dates[-1])]
        calendars.append(dates.isin(days))
    return calendars


def _noted(closed: np.ndarray, dates: pd.DatetimeIndex, ledger: Ledger) -> np.ndarray:
    if closed.any():
        ledger.note(
            f"The market is taken as closed on {counted(closed.sum(), 'date')} with the price of "
            f"the date before, first on {dates[closed][0]:%Y-%m-%d}."
        )
    return closed
