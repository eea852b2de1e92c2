"""What `MarketData` holds. Selecting and printing build on this, and `MarketData` on them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from zoo.data._calendar import time_steps
from zoo.data._errors import DataError
from zoo.data._runs import among
from zoo.data._schema import DROPPED, QUOTES, dated, empty


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Market:
    """See `MarketData`."""

    prices: pd.Series
    quotes: pd.DataFrame = field(default_factory=lambda: empty(QUOTES))
    vix: pd.Series = field(default_factory=lambda: dated("vix"))
    dividends: pd.Series = field(default_factory=lambda: dated("dividend"))
    dropped: pd.DataFrame = field(default_factory=lambda: empty(DROPPED))
    notes: tuple[str, ...] = ()
    name: str = ""
    simulated: bool = False
    truth: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Models index the variance path by date, so a fault here would misalign them silently.
        dates = getattr(self.prices, "index", None)
        if not (
            isinstance(dates, pd.DatetimeIndex)
            and dates.tz is None
            and dates.is_monotonic_increasing
            and dates.is_unique
            and self.prices.between(0, np.inf, inclusive="neither").all()
        ):
            problem = "prices must be a Series of positive numbers on sorted, unique, naive dates"
        elif missing := [name for name in QUOTES if name not in self.quotes]:
            problem = f"quotes lacks the columns {', '.join(missing)}"
        elif not (among(self.quotes["date"], dates).all() and self.vix.index.isin(dates).all()):
            problem = "every date of quotes and vix must have a price"
        else:
            return
        raise DataError(f"In MarketData, {problem}. Use read_market to prepare raw data.")

    @property
    def returns(self) -> pd.Series:
        """Log returns as decimals, with any dividends, each dated by the end of its step."""
        gone_ex = self.dividends.index.searchsorted(self.prices.index, side="right")
        paid = np.diff(np.r_[0, self.dividends.cumsum()][gone_ex])
        return (np.log(self.prices.iloc[1:] + paid) - np.log(self.prices.to_numpy()[:-1])).rename(
            "return"
        )

    @property
    def dt(self) -> pd.Series:
        """Years in each step of `returns`.

        Calendar days / 365 if the median gap is 5 days or more, or if over 20% of the dates are
        weekends. Otherwise weekdays / 252, and at least 1 / 252; in a daily series, a gap of up
        to 10 weekdays is a market closure and counts as one trading day, unless it is one
        of several in a row.
        """
        return pd.Series(time_steps(self.prices.index), index=self.prices.index[1:], name="dt")
