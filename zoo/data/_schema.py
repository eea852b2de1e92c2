"""The tables in `MarketData`, the record of rows left out, and the error for bad input."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

# The columns and types of the tables in `MarketData`.


DATE = "datetime64[ns]"
MIN_PRICES = 3
_CHUNK = 2**14

CONTRACT = {"date": DATE, "expiry": DATE, "strike": "float64", "type": "str"}
QUOTES = CONTRACT | dict.fromkeys(
    ["price", "bid", "ask", "forward", "discount", "maturity", "implied_vol", "delta"], "float64"
)
TRADES = QUOTES | {"time": DATE, "spot": "float64"}
RATES = {"date": DATE, "kind": "str", "days": "float64", "value": "float64"}
DROPPED = {"source": "str", "file": "str", "row": "Int64", **CONTRACT, "reason": "str"}


def empty(columns: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.array([], dtype) for name, dtype in columns.items()})


def joined(*tables: pd.DataFrame) -> pd.DataFrame:
    """Tables end to end. One without rows changes no column."""
    return pd.concat([x for x in tables if len(x)] or tables[:1], ignore_index=True)


def conformed(columns: Mapping[str, Any], types: dict[str, str], count: int) -> pd.DataFrame:
    """A table of these types from arrays, which are not copied. Absent columns are blank."""
    index = pd.RangeIndex(count)
    series = {x: pd.Series(columns.get(x), index, dtype, copy=False) for x, dtype in types.items()}
    return pd.DataFrame(series, copy=False)


def texts(words: Sequence[str | None], codes: ArrayLike) -> ExtensionArray:
    """The word for each code, or none for -1, without a Python string for each."""
    codes = np.asarray(codes)
    return pd.array(pa.array(words, pa.large_string()).take(pa.array(codes, mask=codes < 0)), "str")


def repeated(word: str | None, count: int) -> ExtensionArray:
    """One word `count` times, in chunks that share their memory."""
    chunk = pa.repeat(pa.scalar(word, pa.large_string()), min(count, _CHUNK))
    whole, rest = divmod(count, _CHUNK)
    return pd.array(pa.chunked_array([chunk] * whole + [chunk[:rest]]), "str")


def as_text(column: pd.Categorical) -> ExtensionArray:
    """A categorical column as text."""
    return texts(list(column.categories), column.codes)


def dated(name: str, dates: ArrayLike = (), values: ArrayLike = ()) -> pd.Series:
    index = pd.DatetimeIndex(dates, dtype=DATE, name="date")
    return pd.Series(pd.array(values, dtype="float64").to_numpy(), index=index, name=name)


# The error for bad input, and the wording that messages share.


class DataError(ValueError):
    """Data cannot be used as given. The message names the cause and, where there is one, the fix.

    Examples
    --------
    >>> isinstance(DataError("too few prices"), ValueError)
    True
    """


class Unsettled(DataError):
    """Further arguments of `read_market` would settle it. The message ends with that `fix`."""

    def __init__(self, message: str, **fix: str | dict[str, str]) -> None:
        self.fix = {name: value for name, value in fix.items() if value}
        arguments = " and ".join(f"{name}={value!r}" for name, value in self.fix.items())
        super().__init__(f"{message} {arguments}." if self.fix else message)


class EmptyFile(DataError):
    """A file without rows, as some vendors write on a holiday."""


def counted(number: int, noun: str) -> str:
    """For example "1 quote" or "3,500 quotes"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


# Shortcuts for long columns whose equal values stand together, as a panel's dates do.


def starts(*columns: pd.Series | np.ndarray) -> np.ndarray:
    """The positions of the first row, and of each that differs from the last in any column."""
    new = np.zeros(len(columns[0]), bool)
    new[:1] = True
    for values in map(np.asarray, columns):
        values = values.view("int64") if values.dtype.kind == "M" else values
        new[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(new)


def spread(values: np.ndarray | pd.Series, firsts: np.ndarray, count: int) -> np.ndarray:
    """From one value for each run to one for each of `count` rows."""
    return np.repeat(np.asarray(values), np.diff(firsts, append=count))


def among(column: pd.Series, allowed: pd.Index) -> np.ndarray:
    """`column.isin(allowed)`."""
    firsts = starts(column)
    return spread(column.iloc[firsts].isin(allowed), firsts, len(column))


# The record of rows left out and assumptions made.


type Reasons = Mapping[str, ArrayLike]

_LINES = 2**40  # a row's number is its file's times this, plus its line


class Ledger:
    """Rows leave a table only through here, so that kept and dropped always add up."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._origins: list[tuple[str, bool]] = []
        self._dropped: list[tuple[str, str, pd.DataFrame]] = []

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def origin(self, name: str, has_lines: bool) -> int:
        """What to add to the lines of this file, or the positions in this frame."""
        self._origins.append((name, has_lines))
        return (len(self._origins) - 1) * _LINES

    def place(self, *rows: int) -> str:
        """Such as "a.csv, lines 3 and 5"."""
        files, lines = np.divmod(rows, _LINES)
        if len(set(files)) > 1:
            return ", and ".join(map(self.place, rows))
        name, has_lines = self._origins[files[0]]
        word = ("line" if has_lines else "row") + "s" * (len(rows) > 1)
        return f"{name}, {word} {' and '.join(map(str, lines))}"

    def drop(self, source: str, rows: pd.DataFrame, reasons: Reasons) -> pd.DataFrame:
        """Return the rows that no mask flags, and record the others under their first reason."""
        keep = self.record(source, rows, reasons)
        return rows if keep.all() else rows[keep]

    def record(self, source: str, rows: pd.DataFrame, reasons: Reasons) -> np.ndarray:
        """The same, but only flag the rows to keep, for a caller that can copy them faster."""
        keep = np.ones(len(rows), dtype=bool)
        names = [name for name in ("row", *CONTRACT) if name in rows]
        for reason, mask in reasons.items():
            if np.any(mask) and (bad := keep & np.asarray(mask, dtype=bool)).any():
                self._dropped.append((source, reason, rows[names].take(np.flatnonzero(bad))))
                keep &= ~bad
        return keep

    def dropped(self) -> pd.DataFrame:
        parts = []
        for source, reason, rows in self._dropped:
            count, words = len(rows), {"source": source, "reason": reason, "file": None}
            columns = {name: repeated(word, count) for name, word in words.items()}
            columns |= {name: column.array for name, column in rows.items()}
            files, lines = np.zeros((2, count), "int64")
            if "row" in rows:
                files, lines = np.divmod(rows["row"].to_numpy(), _LINES)
                columns["file"] = texts([name for name, _ in self._origins], files)
            columns["row"] = pd.arrays.IntegerArray(lines, np.full(count, "row" not in rows))
            if "type" in rows and rows["type"].dtype == "category":
                columns["type"] = as_text(rows["type"].array)
            parts.append(conformed(columns, DROPPED, count))
        return pd.concat(parts, ignore_index=True) if parts else empty(DROPPED)

    def explain(self, source: str) -> str:
        """The commonest reasons for dropping rows of a source, to end an error message."""
        counts = Counter[str]()
        for own, reason, rows in self._dropped:
            counts[reason] += len(rows) * (own == source)
        listed = ", ".join(f"{reason} ({count:,})" for reason, count in (+counts).most_common(3))
        return f" Rows dropped: {listed}." if listed else ""
