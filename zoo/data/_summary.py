"""The printed form of `MarketData`."""

import textwrap

import numpy as np
import pandas as pd

from zoo.data._errors import counted
from zoo.data._fields import Market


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
