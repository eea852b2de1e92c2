"""Plots of what the tools make of fits: forecasts, predictions, comparisons and calibrations."""

import math

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from zoo.analysis import COVERAGE_LEVELS, prediction_errors
from zoo.forecasting import Forecast
from zoo.plots._style import MARKET, MODEL, TRUTH, label_dates, panels
from zoo.studies import ALPHA, LEVELS, Calibration, band

# The fan chart.


_PROBS = (0.5, 0.8, 0.95, 0.99)


def forecast(ahead: Forecast) -> Figure:
    """Plot a result of `zoo.forecast` as fans of the price and the volatility, jumps included.

    Examples
    --------
    >>> zoo.plots.forecast(zoo.forecast(idata, 21)).savefig("fan.png")  # doctest: +SKIP
    """
    if not isinstance(ahead, Forecast):
        raise TypeError("Pass the result of zoo.forecast(idata), not the fit itself")
    past = ahead.history.iloc[-max(3 * len(ahead.table), 20) :]
    price, volatility = past["price"], 100 * np.sqrt(past["total_variance"])
    fans = [
        ("Price", price, price.iloc[-1] * np.exp(ahead.draws["return"])),
        ("Volatility (% a year)", volatility, 100 * np.sqrt(ahead.draws["total_variance"])),
    ]
    figure, rows = panels(2, 1, 5.5, sharex=True)
    dates = past.index[-1:].append(ahead.table.index)
    for axes, (label, history, drawn) in zip(rows, fans, strict=True):
        # Today's price is known, but its volatility is as vague as tomorrow's.
        paths = np.c_[
            np.full(len(drawn), price.iloc[-1]) if history is price else drawn[:, 0], drawn
        ]
        axes.plot(history, color=TRUTH, lw=1)
        axes.plot(dates, np.median(paths, axis=0), color=MODEL, lw=1.2, label="Median")
        for i, prob in enumerate(_PROBS):
            ends = np.quantile(paths, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
            shade = 1 - (1 - np.array(to_rgb(MODEL))) * (0.55 - 0.14 * i)
            axes.fill_between(dates, *ends, color=shade, lw=0, zorder=-i, label=f"{prob:.0%}")
        axes.set_ylabel(label)
    figure.legend(
        *rows[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    label_dates(rows[1])
    return figure


# How the predictions of new quotes did, date by date.


def predictions(table: pd.DataFrame) -> Figure:
    """Plot a table from `zoo.predict`: its errors in volatility, and its intervals' coverage.

    Examples
    --------
    >>> zoo.plots.predictions(zoo.predict(idata, new_data)).savefig("ahead.png")  # doctest: +SKIP
    """
    if not isinstance(table, pd.DataFrame) or "lower50" not in table:
        raise ValueError("predictions needs a table from zoo.predict or zoo.average")
    errors, dates = 100 * prediction_errors(table), table["date"]
    figure, (top, bottom) = panels(2, 1, 5.5, sharex=True)
    top.axhline(0, color="grey", lw=0.6)
    top.plot(dates, errors, ".", color=MARKET, ms=3, alpha=0.4, label="Each quote")
    top.plot(np.sqrt((errors**2).groupby(dates).mean()), color=MODEL, label="Root mean square")
    top.set_ylabel("Quote less prediction,\nvolatility points")
    for level, colour in zip(COVERAGE_LEVELS, (MARKET, MODEL), strict=True):
        is_inside = table["price"].between(table[f"lower{level}"], table[f"upper{level}"])
        by_date = is_inside.groupby(dates)
        so_far = 100 * by_date.sum().cumsum() / by_date.size().cumsum()
        bottom.plot(so_far, ".-", color=colour, ms=3, label=f"{level}% intervals")
        bottom.axhline(level, color=colour, lw=0.8, ls="--")
    bottom.set(ylabel="Quotes covered so far (%)", ylim=(0, 102))
    for axes in (top, bottom):
        axes.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 0.98))
    label_dates(bottom)
    return figure


# The table of `zoo.compare` as a picture.


def comparison(table: pd.DataFrame) -> Figure:
    """Plot a table from `zoo.compare`, with two standard errors. Hollow marks are not reliable.

    Examples
    --------
    >>> zoo.plots.comparison(zoo.compare(fits)).savefig("models.png")  # doctest: +SKIP
    """
    if not isinstance(table, pd.DataFrame) or "log_bf_se" not in table:
        raise ValueError("comparison needs the table from zoo.compare")
    scores = {"log_bf": ("Log Bayes factor", "reliable", MODEL)}
    stacking = "stacking"
    if "elpd_ahead" in table and table["elpd_ahead"].notna().any():
        scores["ahead_diff"] = "Next-date score, from the best", "reliable", MARKET
        stacking = "ahead_stacking"
    elif table["elpd_loo"].notna().any():
        scores["elpd_diff"] = "Leave-one-out score of quotes, from the best", "loo_reliable", MARKET
    figure, axes = panels(len(scores) + 1, len(scores) + 1, 1.3 + 0.45 * len(table), sharey=True)
    for each, (column, (label, flag, colour)) in zip(axes, scores.items(), strict=False):
        for y, (_, row) in enumerate(table.iterrows()):
            face = colour if row[flag] else "white"
            each.errorbar(row[column], y, xerr=2 * row[f"{column}_se"], fmt="o", c=colour, mfc=face)
        each.set_xlabel(label)
        if table[column].min() < -50:
            each.set_xscale("symlog", linthresh=10)
            each.set_xlim(2 * table[column].min(), 5)
    places = pd.RangeIndex(len(table))
    axes[-1].barh(places - 0.18, table["probability"], 0.34, color=MODEL, label="Probability")
    if len(scores) > 1:
        axes[-1].barh(places + 0.18, table[stacking], 0.34, color=MARKET, label="Stacking")
    axes[-1].set(xlabel="Weight", xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
    axes[-1].legend(frameon=False, loc="lower right")
    axes[0].set_yticks(places, list(map(str, table.index)), parse_math=False)
    return figure


# The ranks of `zoo.calibrate` as a picture.


def calibration(result: Calibration) -> Figure:
    """Plot each quantity's distribution of ranks less the uniform one, in its simultaneous band.

    A hump above zero means that the posterior is too high. A rise and then a dip means that it
    is too narrow.

    Examples
    --------
    >>> zoo.plots.calibration(zoo.calibrate(model, data)).savefig("ranks.png")  # doctest: +SKIP
    """
    if not isinstance(result, Calibration):
        raise ValueError("calibration needs the result of zoo.calibrate")
    (count, width), even = result.ranks.shape, np.arange(LEVELS + 1) / LEVELS
    low, high = (np.r_[0, x / count, 1] - even for x in band(count, LEVELS, ALPHA / width))
    figure, axes = panels(width, 4, 0.5 + 1.7 * math.ceil(width / 4), sharey=True)
    for each, (name, p) in zip(axes, result.p_values.items(), strict=True):
        excess = np.r_[0, np.bincount(result.ranks[name], minlength=LEVELS).cumsum() / count] - even
        each.fill_between(even, low, high, color=MODEL, alpha=0.15, linewidth=0)
        each.plot(even, excess, color=MODEL if p > ALPHA / width else MARKET)
        each.set_title(f"{name}, p = {p:.2g}", fontsize=10, parse_math=False)
    figure.supxlabel("Rank of the true value, as a share of the draws", fontsize=10)
    figure.supylabel("Share of ranks up to it, less uniform", fontsize=10)
    return figure
