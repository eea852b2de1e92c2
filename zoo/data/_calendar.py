"""Time steps and thinning, from dates alone."""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data._trading_days import next_trading_days, trading_days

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
