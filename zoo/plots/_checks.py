"""The posterior predictive checks."""

import xarray as xr
from matplotlib.figure import Figure

from zoo.inference import diagnose
from zoo.plots._style import MODEL, panels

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
    "vix_autocorrelation": "VIX's errors: autocorrelation",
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
    rows = -(-len(found.expected) // 2)
    figure, grid = panels(rows, 2, 0.35 + 0.85 * rows)
    for axes, (name, (low, high)) in zip(grid, found.expected.items(), strict=False):
        value, has_failed = found.measures[name], name in found.misfits
        colour = _FAILED if has_failed else MODEL
        band = axes.axvspan(low, high, color=MODEL, alpha=0.15, lw=0)
        axes.plot(value, 0, "X" if has_failed else "o", color=colour, ms=9)
        title = f"{_LABELS.get(name, name)} = {value:.2f}" + ", fails" * has_failed
        axes.set_title(title, loc="left", fontsize=10, color=colour if has_failed else "black")
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.margins(x=0.08)
    for axes in grid[len(found.expected) :]:
        axes.set_visible(False)
    figure.legend([band], ["The range that passes"], loc="outside upper center", frameon=False)
    return figure
