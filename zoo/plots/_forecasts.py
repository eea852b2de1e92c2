"""The fan chart."""

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from zoo.forecasting import Forecast
from zoo.plots._style import MODEL, TRUTH, label_dates, panels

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
