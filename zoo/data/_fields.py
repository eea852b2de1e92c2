"""What `MarketData` holds. Selecting and printing build on this, and `MarketData` on them."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from zoo.data._calendar import time_steps
from zoo.data._schema import (
    CONTRACT,
    DROPPED,
    QUOTES,
    RATES,
    DataError,
    among,
    counted,
    dated,
    empty,
    joined,
    starts,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Market:
    """See `MarketData`."""

    prices: pd.Series
    quotes: pd.DataFrame = field(default_factory=lambda: empty(QUOTES))
    vix: pd.Series = field(default_factory=lambda: dated("vix"))
    dividends: pd.Series = field(default_factory=lambda: dated("dividend"))
    dropped: pd.DataFrame = field(default_factory=lambda: empty(DROPPED))
    rates: pd.DataFrame = field(default_factory=lambda: empty(RATES))
    unselected: pd.DataFrame = field(default_factory=lambda: empty(QUOTES))
    selections: tuple[dict[str, Any], ...] = ()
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
    def _read(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.quotes, self.unselected[among(self.unselected["date"], self.prices.index)]

    @property
    def all_quotes(self) -> pd.DataFrame:
        """The quotes on these dates as they were read, with those that `select` left out."""
        return joined(*self._read).sort_values(list(CONTRACT), ignore_index=True)

    @property
    def forwards(self) -> pd.DataFrame:
        """One quote of each date and expiry that was read, for its forward and discount factor.

        Of trades, it is the latest.
        """
        chain = ["date", "expiry"]
        firsts = (x.iloc[starts(x["date"], x["expiry"], x["maturity"])] for x in self._read)
        ordered = joined(*firsts).sort_values([*chain, "maturity"])
        return ordered.drop_duplicates(chain, ignore_index=True)

    @property
    def unselected_forwards(self) -> pd.DataFrame:
        """The rows of `forwards` whose date and expiry have no selected quote."""
        chain, forwards = ["date", "expiry"], self.forwards
        known = pd.MultiIndex.from_frame(forwards[chain]).isin(self.quotes.set_index(chain).index)
        return forwards[~known].reset_index(drop=True)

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

        A daily series counts trading days: 252 a year in a week of five days, in proportion in one
        of six, and 365 in one of seven. A holiday is no trading day, but a day whose price is
        missing is one. Sparser dates count weekdays / 252, or calendar days / 365 if their median
        gap is 5 days or more or some fall on weekends.
        """
        return pd.Series(time_steps(self.prices.index), index=self.prices.index[1:], name="dt")


# The printed form of `MarketData`.


def summary(data: Market) -> str:
    title = f"MarketData: {data.name}" if data.name else "MarketData"
    lines = [title + (" (simulated)" if data.simulated and "simulated" not in data.name else "")]
    dropped = data.dropped.groupby(["source", "reason"]).size().sort_values(ascending=False)
    sections = {
        "prices": _prices(data),
        "quotes": _quotes(data.quotes),
        "vix": _vix(data.vix),
        "notes": [line for note in data.notes for line in _wrapped(note)],
        "dropped": [
            f"{source}: {count:,} {reason}"
            for (source, reason), count in dropped.sort_index(
                level="source", sort_remaining=False
            ).items()
        ],
    }
    for heading, body in sections.items():
        lines += [f"  {heading if i == 0 else '':<9}{line}" for i, line in enumerate(body)]
    return "\n".join(lines)


def _wrapped(note: str) -> list[str]:
    return textwrap.wrap(note, 88, subsequent_indent="  ")


def _span(dates: pd.Index | pd.Series) -> str:
    return f"{counted(dates.nunique(), 'date')}, {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"


def _prices(data: Market) -> list[str]:
    prices, returns = data.prices, data.returns
    if returns.empty:
        return [counted(len(prices), "date")]
    volatility = np.sqrt((returns**2).sum() / data.dt.sum())
    largest = returns.abs().idxmax()
    return [
        f"{_span(prices.index)}, between {prices.min():.7g} and {prices.max():.7g}",
        f"volatility {volatility:.1%} a year; "
        f"largest log return {returns[largest]:+.1%} on {largest:%Y-%m-%d}",
    ]


def _quotes(quotes: pd.DataFrame) -> list[str]:
    if quotes.empty:
        return []
    calls = int((quotes["type"] == "call").sum())
    days, vols = quotes["maturity"] * 365, quotes["implied_vol"]
    return [
        f"{len(quotes):,} on {_span(quotes['date'])} "
        f"({counted(calls, 'call')}, {counted(len(quotes) - calls, 'put')})",
        f"{days.min():.0f} to {days.max():.0f} days to expiry; implied volatility "
        f"{vols.min():.1%} to {vols.max():.1%}, median {vols.median():.1%}",
    ]


def _vix(vix: pd.Series) -> list[str]:
    return [] if vix.empty else [f"{_span(vix.index)}, between {vix.min():.1%} and {vix.max():.1%}"]
