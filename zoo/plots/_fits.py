"""Plots of a fit: its path, its smiles and its checks."""

import datetime
import math
from collections.abc import Sequence
from itertools import batched

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zoo import analysis, pricing
from zoo.analysis import Date, fitted_quotes
from zoo.data import MarketData
from zoo.equations.observations import SERIES, series_in
from zoo.plots._style import MARKET, MODEL, TRUTH, label_dates, panels
from zoo.results import Fit, diagnose

# The volatility path and the jumps.


_FACTOR_COLOURS = "#8e44ad", "#d4a017"


def volatility(idata: xr.DataTree, prob: float = 0.9) -> Figure:
    """Plot the volatility with a band of probability `prob`, over the returns.

    The market's implied volatility, a volatility index and the true path are drawn too, if the data
    have them. So is each of two factors, as a volatility: their squares add up to the whole one's.

    Examples
    --------
    >>> zoo.plots.volatility(idata).savefig("volatility.png")  # doctest: +SKIP
    """
    fit, path = Fit(idata), 100 * analysis.volatility(idata, prob)
    data, factors = fit.data, fit.dynamics.factors
    figure, (top, bottom) = panels(2, 1, 5, sharex=True, height_ratios=(3, 1))
    width = _line_width(len(path))
    ends = path["lower"], path["upper"]
    top.fill_between(path.index, *ends, color=MODEL, alpha=0.3, lw=0, label=f"{prob:.0%} band")
    top.plot(path["median"], color=MODEL, lw=width, label="Posterior median", zorder=3)
    for name, colour in zip(factors, _FACTOR_COLOURS, strict=False):
        top.plot(path[name], color=colour, lw=0.7 * width, label=f"{name.title()} factor")
    if len(data.quotes):
        top.plot(100 * _at_the_money(data), ".", color=MARKET, ms=3, label="Implied, at the money")
    for each in (each for each in series_in(data) if each.is_priced):
        vol = each.values(data).reindex(path.index)
        top.plot(100 * vol, color="#2e8b57", lw=0.7, label=each.title)
    if "v" in data.truth:
        top.plot(100 * np.sqrt(data.truth["v"]), color=TRUTH, lw=0.6, label="True", zorder=4)
    top.set(ylabel="Volatility (% a year)", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=4 if factors else 5, frameon=False)
    _draw_returns(bottom, data.returns)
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
    _draw_returns(bottom, returns)
    likely = 100 * table[table["probability"] > 0.5]
    if len(likely):
        marks = likely.index, likely["size"], 2 * likely["size_sd"]
        bottom.errorbar(*marks, fmt="o", ms=4, color=MARKET, capsize=3, lw=0.8, label="Likely jump")
        figure.legend(loc="outside upper center", frameon=False)
    return figure


def _line_width(dates: int) -> float:
    return 1.2 if dates < 1000 else 0.6


def _draw_returns(axes: Axes, returns: pd.Series) -> None:
    axes.vlines(returns.index, 0, 100 * returns, color="0.35", lw=_line_width(len(returns)))
    axes.set_ylabel("Return (%)")
    label_dates(axes)


def _at_the_money(data: MarketData) -> pd.Series:
    """Each date's implied volatility nearest the money, in its first expiry."""
    quotes = data.quotes.assign(distance=(data.quotes["delta"] - 0.5).abs())
    return quotes.sort_values(["expiry", "distance"]).groupby("date")["implied_vol"].first()


# Smiles and pricing errors.


_DASHES = " Dashes: with the fitted surface."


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
        levels = fitted_quotes(Fit(idata)).groupby("date")["implied_vol"].median()
        ranked = levels.sort_values().index
        dates = sorted(set(ranked[[len(ranked) // 10, len(ranked) // 2, -1]]))
    elif isinstance(dates, str | datetime.date):
        dates = [dates]
    curves = [analysis.smile(idata, date, prob, with_error=with_error) for date in dates]
    if not curves:
        raise ValueError("dates is empty")
    figure, grid = panels(len(curves), min(len(curves), 3), 3.5 * math.ceil(len(curves) / 3))
    for axes, curve in zip(grid, curves, strict=True):
        _draw_smile(axes, curve, quotes[quotes["date"] == curve["date"][0]])
    figure.supylabel("Implied volatility (%)", fontsize="medium")
    lines = f"Lines: the dynamics' posterior medians with {prob:.0%} bands."
    lines += _DASHES * any(map(_has_surface, curves))
    figure.supxlabel(f"Strike / forward. Dots: quotes. {lines}", fontsize="small")
    return figure


def _has_surface(table: pd.DataFrame, own: str = "median") -> bool:
    return bool((table["fitted_vol"] - table[own]).abs().max() > 0)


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
        if _has_surface(curve):
            axes.plot(x, 100 * part["fitted_vol"], "--", color=colour, lw=1)
        moneyness = quoted["strike"] / quoted["forward"]
        axes.plot(moneyness, 100 * quoted["implied_vol"], "o", color=colour, ms=4)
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
        if _has_surface(table):
            axes.plot(table["fitted_vol"], "--", color=colour, lw=1)
        for maturity, chain in quotes[quotes["date"] == date].groupby("maturity"):
            vol = np.interp(1, chain["strike"] / chain["forward"], chain["implied_vol"])
            axes.plot(365 * maturity, 100 * vol, "o", color=colour, ms=4)
    axes.set(
        xlabel="Days to expiry. Dots: quotes, interpolated in strike."
        + _DASHES * any(map(_has_surface, tables.values())),
        ylabel="Implied volatility (%)",
    )
    axes.legend(frameon=False)
    return figure


def pricing_errors(idata: xr.DataTree) -> Figure:
    """Plot each quote's implied volatility minus the model's, by moneyness and by maturity.

    With surface errors, a second row shows what their fitted surface leaves.

    Examples
    --------
    >>> zoo.plots.pricing_errors(idata)  # doctest: +SKIP
    """
    table = analysis.pricing_errors(idata)
    # A quote's own delta moves with its error, which would draw a pattern where there is none.
    vol = table["model_vol"].where(table["model_vol"] > 0, table["implied_vol"])
    delta = pricing.delta(table["forward"], table["strike"], table["maturity"], vol)
    across = {
        "Moneyness: the put's delta (low strikes on the left)": 1 - pd.Series(delta, table.index),
        "Days to expiry": 365 * table["maturity"],
    }
    rows = {"the dynamics": 100 * table["error"]}
    if _has_surface(table, "model_vol"):
        rows["the fitted surface"] = 100 * table["residual"]
    figure, grid = panels(2 * len(rows), 2, 1 + 2.8 * len(rows), sharey="row")
    for pair, (model, error) in zip(batched(grid, 2), rows.items(), strict=True):
        for axes, (label, x) in zip(pair, across.items(), strict=True):
            _draw_errors(axes, x, error)
            axes.set_xlabel(label)
        pair[0].set_ylabel("Volatility points")
        title = f"Quotes less {model}: RMSE {np.sqrt((error**2).mean()):.2f} points"
        pair[0].set_title(title, loc="left", fontsize="medium")
    grid[1].set_title("Bars: mean and standard deviation by decile", loc="right", fontsize="small")
    return figure


def _draw_errors(axes: Axes, x: pd.Series, error: pd.Series) -> None:
    alpha = float(np.clip(800 / len(x), 0.05, 0.8))
    axes.scatter(x, error, s=5, color=MARKET, alpha=alpha, lw=0, rasterized=True)
    bins = pd.qcut(x.rank(), min(10, len(x)), labels=False, duplicates="drop").fillna(0)
    centre, groups = x.groupby(bins).mean(), error.groupby(bins)
    axes.errorbar(centre, groups.mean(), groups.std(), color=MODEL, marker="o", ms=4, capsize=3)
    axes.axhline(0, color="0.3", lw=0.8)


# The posterior predictive checks.


_FAILED = "#c0392b"
_LABELS = {
    "variance_shock_scale": "Variance's shocks: standard deviation",
    "variance_shock_kurtosis": "Variance's shocks: kurtosis",
    "return_shock_scale": "Returns' shocks: standard deviation",
    "return_shock_kurtosis": "Returns' shocks: kurtosis",
    "error_kurtosis": "Pricing errors: kurtosis",
    "error_autocorrelation": "Pricing errors: autocorrelation",
    "shock_autocorrelation": "Pricing errors' shocks: autocorrelation",
    "error_shock_scale": "Pricing errors: size over the model's",
    "inside_spread": "Share of quotes priced inside the spread",
    **{f"{x.name}_autocorrelation": f"{x.title}'s errors: autocorrelation" for x in SERIES},
}


def checks(idata: xr.DataTree) -> Figure:
    """Plot each posterior predictive check: the data's figure, on the range in which it passes.

    Examples
    --------
    >>> zoo.plots.checks(idata).savefig("checks.png")  # doctest: +SKIP
    """
    found = diagnose(idata)
    if not found.expected:
        raise ValueError("This fit has no checks. It is too short, or an earlier svzoo made it.")
    count = len(found.expected)
    figure, grid = panels(count, 2, 0.35 + 0.85 * math.ceil(count / 2))
    for axes, (name, (low, high)) in zip(grid, found.expected.items(), strict=True):
        value, has_failed = found.measures[name], name in found.misfits
        colour = _FAILED if has_failed else MODEL
        band = axes.axvspan(low, high, color=MODEL, alpha=0.15, lw=0)
        axes.plot(value, 0, "X" if has_failed else "o", color=colour, ms=9)
        title = f"{_LABELS.get(name, name)} = {value:.2f}" + ", fails" * has_failed
        axes.set_title(title, loc="left", fontsize=10, color=colour if has_failed else "black")
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.margins(x=0.08)
    figure.legend([band], ["The range that passes"], loc="outside upper center", frameon=False)
    return figure
