"""Smiles and pricing errors."""

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zoo import analysis, pricing
from zoo.analysis import Date, fitted_quotes
from zoo.inference import Fit
from zoo.plots._style import MARKET, MODEL, panels


def smiles(
    idata: xr.DataTree,
    dates: Date | Sequence[Date] | None = None,
    prob: float = 0.9,
    *,
    with_error: bool = False,
) -> Figure:
    """Plot the model's smiles, with bands of probability `prob`, against the quotes.

    By default the dates are a calm, a typical and the most volatile one, in the calendar's order.
    `with_error` adds the pricing error to the bands.

    Examples
    --------
    >>> zoo.plots.smiles(idata, ["2021-03-01", "2021-09-01"])  # doctest: +SKIP
    """
    quotes = Fit(idata).data.quotes
    if dates is None:
        ranked = (
            fitted_quotes(Fit(idata)).groupby("date")["implied_vol"].median().sort_values().index
        )
        dates = sorted(set(ranked[[len(ranked) // 10, len(ranked) // 2, -1]]))
    elif isinstance(dates, str | datetime.date):
        dates = [dates]
    curves = [analysis.smile(idata, date, prob, with_error=with_error) for date in dates]
    if not curves:
        raise ValueError("dates is empty")
    rows = -(-len(curves) // 3)
    figure, grid = panels(rows, min(len(curves), 3), 3.5 * rows)
    for axes, curve in zip(grid, curves, strict=False):
        _draw_smile(axes, curve, quotes[quotes["date"] == curve["date"][0]])
    for axes in grid[len(curves) :]:
        axes.remove()
    figure.supylabel("Implied volatility (%)", fontsize="medium")
    figure.supxlabel(
        f"Strike / forward. Dots: quotes. Lines: posterior medians with {prob:.0%} bands.",
        fontsize="medium",
    )
    return figure


def _draw_smile(axes: Axes, curve: pd.DataFrame, quotes: pd.DataFrame) -> None:
    expiries = curve.groupby("expiry")
    colours = colormaps["plasma"](np.linspace(0.05, 0.75, len(expiries)))
    for colour, (expiry, part) in zip(colours, expiries, strict=True):
        x, quoted = part["strike"] / part["forward"], quotes[quotes["expiry"] == expiry]
        axes.fill_between(
            x, 100 * part["lower"], 100 * part["upper"], color=colour, alpha=0.2, lw=0
        )
        label = f"{part['maturity'].iloc[0] * 365:.0f} days"
        axes.plot(x, 100 * part["median"], color=colour, lw=1.2, label=label)
        axes.plot(
            quoted["strike"] / quoted["forward"],
            100 * quoted["implied_vol"],
            "o",
            color=colour,
            ms=4,
        )
    axes.set_title(f"{curve['date'][0]:%Y-%m-%d}", fontsize="medium")
    axes.legend(frameon=False, fontsize="small")


def term_structure(idata: xr.DataTree, dates: Date | Sequence[Date], prob: float = 0.9) -> Figure:
    """Plot the at-the-money implied volatility against the days to expiry, on each date.

    Examples
    --------
    >>> zoo.plots.term_structure(idata, ["2021-03-01", "2021-09-01"])  # doctest: +SKIP
    """
    quotes = Fit(idata).data.quotes
    tables = {
        pd.Timestamp(date): 100 * analysis.term_structure(idata, date, prob)
        for date in ([dates] if isinstance(dates, str | datetime.date) else dates)
    }
    figure, (axes,) = panels(1, 1, 3.8)
    for date, table in tables.items():
        colour = axes.plot(table["median"], label=f"{date:%Y-%m-%d}")[0].get_color()
        axes.fill_between(
            table.index, table["lower"], table["upper"], color=colour, alpha=0.2, lw=0
        )
        for maturity, chain in quotes[quotes["date"] == date].groupby("maturity"):
            vol = np.interp(1, chain["strike"] / chain["forward"], chain["implied_vol"])
            axes.plot(365 * maturity, 100 * vol, "o", color=colour, ms=4)
    axes.set(
        xlabel="Days to expiry. Dots: quotes, interpolated in strike.",
        ylabel="Implied volatility (%)",
    )
    axes.legend(frameon=False)
    return figure


def pricing_errors(idata: xr.DataTree) -> Figure:
    """Plot each quote's implied volatility minus the model's, by moneyness and by maturity.

    Examples
    --------
    >>> zoo.plots.pricing_errors(idata)  # doctest: +SKIP
    """
    table = analysis.pricing_errors(idata)
    error = 100 * table["error"]
    # A quote's own delta moves with its error, which would draw a pattern where there is none.
    vol = table["model_vol"].where(table["model_vol"] > 0, table["implied_vol"])
    delta = pricing.delta(table["forward"], table["strike"], table["maturity"], vol)
    figure, grid = panels(1, 2, 3.8, sharey=True)
    across = {
        "Moneyness: the put's delta (low strikes on the left)": 1 - pd.Series(delta, table.index),
        "Days to expiry": 365 * table["maturity"],
    }
    for axes, (label, x) in zip(grid, across.items(), strict=True):
        alpha = float(np.clip(800 / len(x), 0.05, 0.8))
        axes.scatter(x, error, s=5, color=MARKET, alpha=alpha, lw=0, rasterized=True)
        bins = pd.qcut(x.rank(), min(10, len(x)), labels=False, duplicates="drop").fillna(0)
        centre, groups = x.groupby(bins).mean(), error.groupby(bins)
        axes.errorbar(centre, groups.mean(), groups.std(), color=MODEL, marker="o", ms=4, capsize=3)
        axes.axhline(0, color="0.3", lw=0.8)
        axes.set_xlabel(label)
    grid[0].set_ylabel("Quote minus model (volatility points)")
    figure.suptitle(
        f"Root mean square error {np.sqrt((error**2).mean()):.2f} points. "
        "Bars: mean and standard deviation by decile.",
        fontsize="medium",
    )
    return figure
