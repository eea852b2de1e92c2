"""Time steps and thinning, from dates alone."""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError

FIRST_YEAR, LAST_YEAR = 1800, 2199
_ALIKE = 1.5  # steps within this factor count as one spacing
_LONGEST_CLOSURE = 10  # weekdays; the Lunar New Year closes Asian markets for up to about eight


def time_steps(dates: pd.DatetimeIndex) -> np.ndarray:
    """Years between consecutive dates, by the rule in `MarketData.dt`."""
    days = dates.to_numpy().astype("datetime64[D]")
    gaps = np.diff(days).astype(float)
    if not len(gaps) or np.median(gaps) >= 5 or np.mean(~np.is_busday(days)) > 0.2:
        return gaps / 365
    after = days + np.timedelta64(1, "D")  # busday_count takes in its start and not its end
    weekdays = np.maximum(np.busday_count(after[:-1], after[1:]), 1)
    if np.mean(weekdays == 1) >= 0.8:
        weekdays[(weekdays <= _LONGEST_CLOSURE) & ~_thinned(weekdays)] = 1
    return weekdays / 252


def _thinned(weekdays: np.ndarray) -> np.ndarray:
    """Which gaps lie in a stretch of sparser dates. Closures do not follow one another so."""
    is_long = weekdays > 1
    run = np.cumsum(~is_long)
    gaps, weeks = np.bincount(run, is_long), np.bincount(run, weekdays >= 4)
    return is_long & ((gaps >= 4) | (weeks >= 2))[run]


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
    """The next dates at the usual spacing of these. They know weekends, but no holidays."""
    gap, last = int(np.median(np.diff(dates) / np.timedelta64(1, "D"))), dates[-1]
    steps = range(1, count + 1)
    if gap >= 26:
        months, at_end = round(gap / 30.44), np.median(dates.days_in_month - dates.day) <= 3
        later = [last + pd.DateOffset(months=months * i) for i in steps]
        later = [x.replace(day=x.days_in_month) if at_end else x for x in later]
    elif gap >= 5 or np.mean(dates.day_of_week >= 5) > 0.2:
        later = [last + pd.Timedelta(days=gap * i) for i in steps]
    else:
        stride = round(np.median(time_steps(dates)) * 252)
        later = [last + pd.offsets.BDay(stride * i) for i in steps]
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
