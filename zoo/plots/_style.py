"""What the plots have in common."""

import math
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

MODEL, MARKET, TRUTH = "#1f5fa8", "#d9730d", "#222222"


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the report, and its `count` axes in reading order."""
    rows = math.ceil(count / columns)
    figure, grid = plt.subplots(
        rows, columns, figsize=(10, height), layout="constrained", squeeze=False, **options
    )
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25, linewidth=0.5)
    for axes in grid.flat[count:]:
        axes.remove()
    return figure, list(grid.flat[:count])


def label_dates(axes: Axes) -> None:
    """Short date labels that do not overlap."""
    locator = AutoDateLocator()
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.margins(x=0.005)
