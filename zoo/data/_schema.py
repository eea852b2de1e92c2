"""The columns and types of the tables in `MarketData`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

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
