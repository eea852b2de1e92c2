"""The table of `zoo.compare` as a picture."""

import pandas as pd
from matplotlib.figure import Figure

from zoo.plots._style import MARKET, MODEL, panels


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
    figure, axes = panels(1, len(scores) + 1, 1.3 + 0.45 * len(table), sharey=True)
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
