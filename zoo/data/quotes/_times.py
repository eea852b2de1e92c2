"""When in its day each quote was made, and when its option settles.

Both are hours after the midnight that starts the date or the expiry, on the market's clock.
"""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype

from zoo.data._schema import DataError
from zoo.data.quotes._expiries import expiry_dates, is_monthly
from zoo.data.tables import (
    EUROPEAN_ROOTS,
    MORNING_ROOTS,
    US_HOURS,
    US_OPENING,
    Hours,
    Table,
    hours_of,
    instants,
)

_HOUR = pd.Timedelta(hours=1)
_WORDS = {"am": US_OPENING, "open": US_OPENING, "pm": US_HOURS.close, "close": US_HOURS.close}
_FLAGS = dict.fromkeys(["1", "1.0", "true", "y", "yes"], US_OPENING)
_FLAGS |= dict.fromkeys(["0", "0.0", "false", "n", "no"], US_HOURS.close)
_DAWN, _END_OF_DAY = 6, 23.98


class Clock(NamedTuple):
    """A column's times."""

    hours: np.ndarray
    is_utc: bool
    """Whether they stay in UTC, since the market's zone is unknown."""


def market_hours(table: Table, rows: pd.DataFrame, by_symbols: Hours | None) -> Hours | None:
    """Those of the market, if the vendor, the symbols or the names show which it is."""
    names = {
        x for name in ("root", "underlying") if name in rows for x in rows[name].cat.categories
    }
    is_us = {x.lstrip("^$.") for x in names} & EUROPEAN_ROOTS or table.candidates("am_settlement")
    return table.vendor.hours or by_symbols or (US_HOURS if is_us else None)


def with_times(table: Table, rows: pd.DataFrame, market: Hours | None) -> pd.DataFrame:
    """Add ``time``, ``settles`` and the market's ``close``, where anything shows them.

    The rows' index has their positions in the table.
    """
    zone = market.zone if market else table.options.timezone
    of_dates = [*table.candidates("time"), table.date_column()]
    of_expiries = [*table.candidates("expiry_time"), expiry_dates(table)]
    quoted = _first_clock(table, of_dates, rows["date"], zone)
    settled = _first_clock(table, of_expiries, rows["expiry"], zone)
    if quoted is None and table.is_named("time") and _is_unreadable(table, of_dates[0]):
        raise DataError(
            f"In {table.name}, write the times in {table.label(of_dates[0])!r} as 15:45."
        )
    if quoted and market == US_HOURS and np.nanmax(quoted.hours) < _DAWN:
        quoted = None  # midnights, written in another zone
    if settled and np.nanmin(settled.hours) > _END_OF_DAY:
        settled = None  # 23:59 only marks the day
    if settled and not quoted and np.nanmax(settled.hours) < _DAWN:
        settled = None
    if settled and quoted and not zone and settled.is_utc != quoted.is_utc:
        settled = None  # two clocks, and nothing to tell how far apart they are
    time = _supplied(table, "time")
    if time is None and quoted:
        time = quoted.hours
    settles = _supplied(table, "expiry_time")
    if settles is None:
        settles = _from_words(table, rows.index)
    if settles is None and settled and (time is not None or not settled.is_utc):
        settles = settled.hours
    if settles is None and market == US_HOURS:
        settles = _from_roots(table, rows)
    found = {"time": time, "settles": settles}
    if not (found := {name: hours for name, hours in found.items() if hours is not None}):
        return rows
    if market:
        found |= {"close": market.close, "is_always_open": market.is_always_open}
    return rows.assign(**found)


def _supplied(table: Table, name: str) -> np.ndarray | float | None:
    if (value := table.options.supply.get(name)) is None:
        return None
    text = value.isoformat() if isinstance(value, datetime.time) else str(value).strip().lower()
    hours = _WORDS.get(text, hours_of(pd.Series([text], dtype="str"), is_time_alone=False)[0])
    if np.isnan(hours):
        raise DataError(f"The {name} must be like '15:45', or 'open' or 'close', not {value!r}.")
    return float(hours)


def _first_clock(
    table: Table, columns: Sequence[int | None], days: pd.Series, zone: str | None
) -> Clock | None:
    """Of the first column with times. One in which all are midnight has none."""
    for column in dict.fromkeys(x for x in columns if x is not None):
        if (found := _stamps(table, column)) is None:
            continue
        written, moments = (x.iloc[days.index].set_axis(days.index) for x in found)
        utc = (moments.dt.tz_localize(None) - days) / _HOUR
        hours = written.fillna(utc)
        if not (hours.dropna() % 24).any():
            continue
        is_utc = not zone and bool(((utc - hours) % 24 == 0).any())
        if zone:
            local = moments.dt.tz_convert(zone).dt.tz_localize(None)
            hours = ((local - days) / _HOUR).fillna(written)
        # A stamp from another day is that of a download, or of an old trade.
        if ((hours := hours.where(hours.between(-24, 48))).dropna() % 24).any():
            return Clock(hours.to_numpy(), is_utc)
    return None


def _stamps(table: Table, column: int) -> tuple[pd.Series, pd.Series] | None:
    """Each cell's hours as written, and its moment in UTC if it has a zone."""
    cells = table.cells.iloc[:, column]
    if is_datetime64_any_dtype(cells):
        wall = cells.dt.tz_localize(None)
        if not (hours := (wall - wall.dt.normalize()) / _HOUR).any():
            return None
        zoned = cells.dt.tz_convert("UTC") if cells.dt.tz else cells.dt.tz_localize("UTC")
        return hours, zoned.where(np.full(len(cells), cells.dt.tz is not None))
    codes, words = table.words(column)
    is_time_alone = column not in (table.date_column(), expiry_dates(table))
    if not (is_time_alone or words.str.contains(r":|\d{9}").any()):
        return None
    hours = hours_of(words, is_time_alone)
    if table.keys[column].endswith("msofday"):
        hours = pd.to_numeric(words, errors="coerce") / 3.6e6
    return hours.iloc[codes], instants(words).iloc[codes]


def _is_unreadable(table: Table, column: int) -> bool:
    return (found := _stamps(table, column)) is not None and all(x.isna().all() for x in found)


def _from_words(table: Table, at: pd.Index) -> np.ndarray | None:
    """From a column that says AM or PM, or flags the first."""
    for role, meanings in {"am_settlement": _FLAGS | _WORDS, "expiry_time": _WORDS}.items():
        for column in table.candidates(role):
            codes, words = table.words(column)
            hours = words.str.lower().str.replace(".m.", "m").map(meanings).to_numpy(float)
            if np.isfinite(hours).any():
                return hours[codes[at]]
    return None


def _from_roots(table: Table, rows: pd.DataFrame) -> np.ndarray | None:
    """The monthly options of some roots settle at the open."""
    if (names := rows.get("root", rows.get("underlying"))) is None:
        return None
    is_morning = names.isin([x for x in names.cat.categories if x.lstrip("^$.") in MORNING_ROOTS])
    if not is_morning.any():
        return None
    listed = pd.DatetimeIndex(rows["expiry"][is_morning].unique()).dropna()
    monthly = listed[is_monthly(listed)]
    if "root" not in rows and 0 < len(monthly) < len(listed):
        # The index's name then stands for its weekly root too, which has third Fridays of its own.
        monthly = monthly[monthly.day_of_week == 5]
        root = names[is_morning].iloc[0].lstrip("^$.")
        table.ledger.note(
            "Nothing shows whether the options of a third Friday settle at its open or its close, "
            f"so the close is taken. For the open, pass supply={{'root': {root!r}}}."
        )
    return np.where(is_morning & rows["expiry"].isin(monthly), US_OPENING, US_HOURS.close)


# The part of the time to expiry that is no whole day, from the times that are known.
#
# Where neither the quote's time nor the settlement's is, they are taken to be the same.


_NOON = 12


def with_gaps(table: Table, rows: pd.DataFrame, is_intraday: bool) -> pd.DataFrame:
    """Add ``gap``: the days by which the time to expiry exceeds that between the two dates."""
    if not {"time", "settles", "days"} & set(rows):
        return rows
    gap = pd.Series(np.nan, rows.index)
    if "days" in rows:
        gap = rows["days"] - (rows["expiry"] - rows["date"]).dt.days
    if {"time", "settles"} & set(rows):
        gap = gap.fillna(_hours_between(table, rows, is_intraday) / 24)
    return rows.assign(gap=gap) if (gap := gap.fillna(0.0)).any() else rows


def _hours_between(table: Table, rows: pd.DataFrame, is_intraday: bool) -> pd.Series:
    known = rows.reindex(columns=["time", "settles", "close", "is_always_open"])
    time, close = known["time"], known["close"]
    is_always_open = known["is_always_open"].eq(True)
    if not is_intraday:
        # In one snapshot, an earlier time is that of a contract's last trade.
        time = time.groupby(rows["date"]).transform("max")
    time = time.mask(~is_always_open & (time > close), close)
    settles = known["settles"].fillna(close)
    if (is_unsettled := settles.isna() & time.notna()).any():
        settles = settles.mask(is_unsettled, _assumed_close(table, time, is_intraday))
    if (is_untimed := time.isna() & (settles < _NOON) & ~is_always_open).any():
        time = time.mask(is_untimed, US_HOURS.close)
        table.ledger.note(
            "The quotes have no time, and are taken at 16:00. Give another as in "
            "supply={'time': '15:45'}."
        )
    if (hours := settles - time).any():
        listed = ", ".join(map(_written, np.unique(settles.dropna() % 24)[:3]))
        table.ledger.note(f"Times to expiry run from the quote's time to a settlement at {listed}.")
    return hours


def _assumed_close(table: Table, time: pd.Series, is_intraday: bool) -> pd.Series | float:
    """When options settle in an unknown market."""
    close, taken = time, "the quotes' own time of day"
    if "time" in table.options.supply:
        close = max(time.max(), US_HOURS.close)
        taken = _written(close)
    elif is_intraday:
        close = time.max()
        taken = f"{_written(close)}, the latest time of any quote,"
    table.ledger.note(
        f"Nothing shows when the options settle, so {taken} is taken. Give another as in "
        "supply={'expiry_time': '16:00'}."
    )
    return close


def _written(hours: float) -> str:
    return "{:02d}:{:02d}".format(*divmod(round(60 * hours) % 1440, 60))
