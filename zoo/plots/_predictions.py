"""How the predictions of new quotes did, date by date."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from zoo.analysis import COVERAGE_LEVELS, prediction_errors
from zoo.plots._style import MARKET, MODEL, label_dates, panels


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
