"""Time steps and thinning, from dates alone."""

from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
from scipy import ndimage

from zoo.data._schema import DataError

# The days on which a market was open, from the dates of its daily prices.
#
# A day without a price is a weekend, a holiday or missing data, and only the last is trading time.
# The dates show the market's week. They also show its holidays, as those of the exchange whose
# closures they match best. `tools/closures.py` writes the table of those.


type Days = np.ndarray
"""Sorted dates, as datetime64[D]."""

_USUAL_WEEKS = ("1111100", "1111111", "1111001", "1111110")  # from Monday. The first wins a tie
_OTHER_WEEKS = ("1110011", "1111011", "1111101", "0111110")
_WEEKS = np.array([list(map(int, week)) for week in _USUAL_WEEKS + _OTHER_WEEKS], bool)
_NEARBY_WEEKS = 27  # markets have changed their weekends, so each week is judged by these
_PRICE_ON_A_HOLIDAY = 2  # counts so many times against an exchange as a closure counts for it
_REGULAR = 0.2  # of the weeks
_CLEAR_MATCH = 5
_WIDELY_CLOSED = 1 / 3  # of the exchanges, as at Christmas and Easter
_MOST_HOLIDAYS = 0.06  # of the days


def trading_weeks(days: Days) -> np.ndarray:
    """For each calendar day from the first to the last: the weekdays on which the market trades."""
    monday = np.busday_offset(days[0], 0, "backward", "Mon")
    place = (days - monday).astype(int)
    votes = np.zeros(7 * (place[-1] // 7 + 1), int)
    votes[place[0] : place[-1]] = -1
    votes[place] = 1
    votes = votes.reshape(-1, 7)
    votes[votes.max(axis=1) < 1] = 0  # a week without prices says nothing
    nearby = ndimage.convolve1d(votes, np.ones(_NEARBY_WEEKS, int), axis=0, mode="constant")
    weeks = _WEEKS[(nearby @ _WEEKS.T).argmax(axis=1)]
    return weeks.repeat(7, axis=0)[place[0] : place[-1] + 1]


def trading_days(days: Days) -> tuple[np.ndarray, np.ndarray] | None:
    """For each step between daily dates: its trading days, and the number of those in a week.

    It is None if under half of the steps are one day of the market's week.
    """
    weeks = trading_weeks(days)
    absent, step = _absent_days(days, weeks)
    if 2 * len(np.unique(step)) > len(days) - 1:
        return None
    own = weeks[(days - days[0]).astype(int)]
    # A market that trades all week never closes.
    is_missing = ~_holidays(days, absent, step) | own[step].all(axis=1)
    # One that opens on some Saturdays has a part of a sixth day.
    is_extra = ~own[np.arange(len(days)), _weekday(days)]
    extra = 5 * ndimage.uniform_filter1d(is_extra.astype(float), 5 * _NEARBY_WEEKS, mode="constant")
    in_a_week = own.sum(axis=1) + np.where(extra > _REGULAR, extra, 0)
    return 1 + np.bincount(step[is_missing], minlength=len(days) - 1), in_a_week[1:]


def next_trading_days(days: Days, count: int) -> Days:
    """Those after daily dates. They skip holidays too, if the dates clearly show an exchange."""
    weeks, holidays = trading_weeks(days), days[:0]
    scores = _matches(days, *_absent_days(days, weeks))
    if scores.max() >= _CLEAR_MATCH:
        first, closed = _closures()
        holidays = first + np.flatnonzero(closed[scores.argmax()]).astype("timedelta64[D]")
    return np.busday_offset(days[-1], np.arange(1, count + 1), "backward", weeks[-1], holidays)


def _weekday(days: Days) -> np.ndarray:
    return (days.astype(int) + 3) % 7  # 1970 began on a Thursday


def _absent_days(days: Days, weeks: np.ndarray) -> tuple[Days, np.ndarray]:
    """The days of the trading week that have no price, and the step in which each lies."""
    calendar = np.arange(days[0], days[-1] + np.timedelta64(1, "D"))
    absent = np.setdiff1d(calendar[weeks[np.arange(len(weeks)), _weekday(calendar)]], days, True)
    return absent, days.searchsorted(absent) - 1


def _matches(days: Days, absent: Days, step: np.ndarray) -> np.ndarray:
    """For each exchange: the absent days that its closures explain, less the prices that they deny.

    A step counts only if the exchange was closed for all of it.
    """
    _, firsts, sizes = np.unique(step, return_index=True, return_counts=True)
    explained = np.logical_and.reduceat(_closed_on(absent), firsts, axis=1) @ sizes
    return explained - _PRICE_ON_A_HOLIDAY * _closed_on(days).sum(axis=1)


def _holidays(days: Days, absent: Days, step: np.ndarray) -> np.ndarray:
    """Which of the absent days the market was closed on."""
    if not len(absent):
        return np.zeros(0, bool)
    closed, scores = _closed_on(absent), _matches(days, absent, step)
    if scores.max() > 0:
        return closed[scores.argmax()]
    # The market is no exchange that we know. One day alone is then more often a holiday than lost.
    holes, sizes = np.unique(step, return_counts=True)
    is_alone = (sizes == 1) & ~np.isin(holes - 1, holes) & ~np.isin(holes + 1, holes)
    is_alone &= is_alone.sum() <= 2 + _MOST_HOLIDAYS * len(days)
    return is_alone.repeat(sizes) | (closed.mean(axis=0) > _WIDELY_CLOSED)


def _closed_on(days: Days) -> np.ndarray:
    """As (exchange, day). No exchange is known to be closed outside the table's years."""
    first, closed = _closures()
    place = (days - first).astype(int)
    return closed.take(place, axis=1, mode="clip") & (place >= 0) & (place < closed.shape[1])


@cache
def _closures() -> tuple[np.ndarray, np.ndarray]:
    with files(__package__).joinpath("closures.npz").open("rb") as file, np.load(file) as table:
        return table["first_day"], np.unpackbits(table["closed"], axis=1).view(bool)


# Time steps and thinning, from dates alone.


FIRST_YEAR, LAST_YEAR = 1800, 2199
_ALIKE = 1.5  # steps within this factor count as one spacing


def time_steps(dates: pd.DatetimeIndex) -> np.ndarray:
    """Years between consecutive dates, by the rule in `MarketData.dt`."""
    days = dates.to_numpy().astype("datetime64[D]")
    gaps = np.diff(days).astype(float)
    if not len(gaps) or np.median(gaps) >= 5:
        return gaps / 365
    if daily := trading_days(days):
        count, in_a_week = daily
        return count / np.where(in_a_week == 7, 365, 252 * in_a_week / 5)
    if not np.is_busday(days).all():
        return gaps / 365
    return np.busday_count(days[:-1], days[1:]) / 252


def steps_after(past: pd.DatetimeIndex, new: pd.DatetimeIndex, dt: float | None) -> np.ndarray:
    """Years in each step from the last of the `past` dates through the later ones in `new`.

    Dates that are spaced like the past ones keep their clock, and others take their own. `dt` is
    the years that the user gave to a usual past step, if any.
    """
    later, own = new[new > past[-1]], past[-1:].union(new)
    # Its last earlier dates show how `new` is spaced, even if it has only one that is later.
    own = own[-len(later) - 3 :]
    steps, usual = time_steps(past.append(later))[-len(later) :], np.median(time_steps(past))
    if len(own) > 2:
        alone = time_steps(own)
        gaps, usual_gap = (np.diff(x) / np.timedelta64(1, "D") for x in (own, past))
        is_sparser = np.mean(gaps > 2 * np.median(usual_gap) + 2) > 0.5
        if is_sparser or np.mean(alone < usual / _ALIKE) > 0.5:
            steps = alone[-len(later) :]
    if dt is None:
        return steps
    return dt * np.where((usual / _ALIKE < steps) & (steps < usual * _ALIKE), 1, steps / usual)


def dates_after(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """The next dates at the usual spacing of these."""
    gap, last = int(np.median(np.diff(dates) / np.timedelta64(1, "D"))), dates[-1]
    steps, days = range(1, count + 1), dates.to_numpy().astype("datetime64[D]")
    if gap >= 26:
        months, at_end = round(gap / 30.44), np.median(dates.days_in_month - dates.day) <= 3
        later = [last + pd.DateOffset(months=months * i) for i in steps]
        later = [x.replace(day=x.days_in_month) if at_end else x for x in later]
    elif gap < 5 and trading_days(days):
        later = list(next_trading_days(days, count))
    elif gap < 5 and np.is_busday(days).all():
        stride = round(np.median(time_steps(dates)) * 252)
        later = [last + pd.offsets.BDay(stride * i) for i in steps]
    else:
        later = [last + pd.Timedelta(days=gap * i) for i in steps]
    return pd.DatetimeIndex(later, name="date").as_unit("ns")


def period_ends(dates: pd.DatetimeIndex, every: str | pd.DateOffset) -> pd.DatetimeIndex:
    """The last of the sorted dates on or before each tick of a pandas frequency."""
    problem = (
        f"every={every!r} is not a pandas frequency of whole days or more, such as 'W-WED' or 'ME'."
    )
    try:
        offset = pd.tseries.frequencies.to_offset(every)
    except (TypeError, ValueError):
        raise DataError(problem) from None
    # A fixed origin gives a multiple such as "2W-WED" the same ticks whatever the first date is.
    origin = pd.Timestamp(FIRST_YEAR, 1, 1)
    tick = origin + offset
    if offset.n < 1 or tick != tick.normalize():
        raise DataError(problem)
    if dates.empty:
        return dates
    ticks = pd.date_range(origin, dates[-1], freq=offset, unit="ns")
    period = ticks.searchsorted(dates, side="left")
    return dates[np.append(period[1:] != period[:-1], True)]
