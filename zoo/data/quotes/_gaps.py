"""The part of the time to expiry that is no whole day, from the times that are known.

Where neither the quote's time nor the settlement's is, they are taken to be the same.
"""

import numpy as np
import pandas as pd

from zoo.data.tables import US_HOURS, Table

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
