"""The columns and types of the tables in `MarketData`."""

import pandas as pd
from numpy.typing import ArrayLike

DATE = "datetime64[ns]"
MIN_PRICES = 3

CONTRACT = {"date": DATE, "expiry": DATE, "strike": "float64", "type": "str"}
QUOTES = CONTRACT | dict.fromkeys(
    ["price", "bid", "ask", "forward", "discount", "maturity", "implied_vol", "delta"], "float64"
)
DROPPED = {"source": "str", "row": "Int64", **CONTRACT, "reason": "str"}


def empty(columns: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in columns.items()})


def dated(name: str, dates: ArrayLike = (), values: ArrayLike = ()) -> pd.Series:
    index = pd.DatetimeIndex(dates, dtype=DATE, name="date")
    return pd.Series(pd.array(values, dtype="float64").to_numpy(), index=index, name=name)
