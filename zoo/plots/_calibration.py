"""The ranks of `zoo.calibrate` as a picture."""

import math

import numpy as np
from matplotlib.figure import Figure

from zoo.plots._style import MARKET, MODEL, panels
from zoo.studies import ALPHA, LEVELS, Calibration, band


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
    rows = math.ceil(width / 4)
    figure, axes = panels(rows, 4, 0.5 + 1.7 * rows, sharey=True)
    for each, (name, p) in zip(axes, result.p_values.items(), strict=False):
        excess = np.r_[0, np.bincount(result.ranks[name], minlength=LEVELS).cumsum() / count] - even
        each.fill_between(even, low, high, color=MODEL, alpha=0.15, linewidth=0)
        each.plot(even, excess, color=MODEL if p > ALPHA / width else MARKET)
        each.set_title(f"{name}, p = {p:.2g}", fontsize=10, parse_math=False)
    for each in axes[width:]:
        each.remove()
    figure.supxlabel("Rank of the true value, as a share of the draws", fontsize=10)
    figure.supylabel("Share of ranks up to it, less uniform", fontsize=10)
    return figure
