"""The volatility path and the jumps."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from zoo import analysis
from zoo.data import MarketData
from zoo.inference import Fit
from zoo.plots._style import MARKET, MODEL, TRUTH, label_dates, panels

_FACTORS = {"fast": "#8e44ad", "slow": "#d4a017"}


def volatility(idata: xr.DataTree, prob: float = 0.9) -> Figure:
    """Plot the volatility with a band of probability `prob`, over the returns.

    The market's implied volatility, the VIX and the true path are drawn too, if the data have them.
    So is each of two factors, as a volatility: their squares add up to the whole one's.

    Examples
    --------
    >>> zoo.plots.volatility(idata).savefig("volatility.png")  # doctest: +SKIP
    """
    data, path = Fit(idata).data, 100 * analysis.volatility(idata, prob)
    figure, (top, bottom) = panels(2, 1, 5, sharex=True, height_ratios=(3, 1))
    width = 1.2 if len(path) < 1000 else 0.6
    top.fill_between(
        path.index,
        path["lower"],
        path["upper"],
        color=MODEL,
        alpha=0.3,
        lw=0,
        label=f"{prob:.0%} band",
    )
    top.plot(path["median"], color=MODEL, lw=width, label="Posterior median", zorder=3)
    for name, colour in _FACTORS.items():
        if name in path:
            top.plot(path[name], color=colour, lw=0.7 * width, label=f"{name.title()} factor")
    if len(data.quotes):
        top.plot(100 * _at_the_money(data), ".", color=MARKET, ms=3, label="Implied, at the money")
    if len(data.vix):
        top.plot(100 * data.vix.reindex(path.index), color="#2e8b57", lw=0.7, label="VIX")
    if "v" in data.truth:
        top.plot(100 * np.sqrt(data.truth["v"]), color=TRUTH, lw=0.6, label="True", zorder=4)
    top.set(ylabel="Volatility (% a year)", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=4 if "fast" in path else 5, frameon=False)
    bottom.vlines(data.returns.index, 0, 100 * data.returns, color="0.35", lw=width)
    bottom.set_ylabel("Return (%)")
    label_dates(bottom)
    return figure


def jumps(idata: xr.DataTree) -> Figure:
    """Plot each date's probability of a jump over the returns, for a model with jumps.

    A jump that is more likely than not is marked at its size, with two standard deviations.

    Examples
    --------
    >>> zoo.plots.jumps(idata).savefig("jumps.png")  # doctest: +SKIP
    """
    returns, table = Fit(idata).data.returns, analysis.jumps(idata)
    figure, (top, bottom) = panels(2, 1, 4.5, sharex=True, height_ratios=(2, 3))
    top.vlines(table.index, 0, table["probability"], color=MODEL, lw=1.2)
    top.set(ylabel="Probability of a jump", ylim=(0, 1.02))
    width = 1.2 if len(returns) < 1000 else 0.6
    bottom.vlines(returns.index, 0, 100 * returns, color="0.35", lw=width)
    likely = 100 * table[table["probability"] > 0.5]
    if len(likely):
        marks = likely.index, likely["size"], 2 * likely["size_sd"]
        bottom.errorbar(*marks, fmt="o", ms=4, color=MARKET, capsize=3, lw=0.8, label="Likely jump")
        figure.legend(loc="outside upper center", frameon=False)
    bottom.set_ylabel("Return (%)")
    label_dates(bottom)
    return figure


def _at_the_money(data: MarketData) -> pd.Series:
    """Each date's implied volatility nearest the money, in its first expiry."""
    quotes = data.quotes.assign(distance=(data.quotes["delta"] - 0.5).abs())
    return quotes.sort_values(["expiry", "distance"]).groupby("date")["implied_vol"].first()
