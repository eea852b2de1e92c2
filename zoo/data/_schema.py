"""The columns and types of the tables in `MarketData`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

DATE = "datetime64[ns]"
MIN_PRICES = 3

CONTRACT = {"date": DATE, "expiry": DATE, "strike": "float64", "type": "str"}
QUOTES = CONTRACT | dict.fromkeys(
    ["price", "bid", "ask", "forward", "discount", "maturity", "implied_vol", "delta"], "float64"
)
DROPPED = {"source": "str", "file": "str", "row": "Int64", **CONTRACT, "reason": "str"}


def empty(columns: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.array([], dtype) for name, dtype in columns.items()})


def texts(words: Sequence[str | None], codes: ArrayLike) -> ExtensionArray:
    """The word for each code, or none for -1, without a Python string for each."""
    codes = np.asarray(codes)
    return pd.array(pa.array(words, pa.large_string()).take(pa.array(codes, mask=codes < 0)), "str")


def repeated(word: str | None, count: int) -> ExtensionArray:
    return pd.array(pa.repeat(pa.scalar(word, pa.large_string()), count), "str")


def as_text(column: pd.Series) -> ExtensionArray:
    """A categorical column as text."""
    return texts(list(column.cat.categories), column.cat.codes)


def dated(name: str, dates: ArrayLike = (), values: ArrayLike = ()) -> pd.Series:
    index = pd.DatetimeIndex(dates, dtype=DATE, name="date")
    return pd.Series(pd.array(values, dtype="float64").to_numpy(), index=index, name=name)
