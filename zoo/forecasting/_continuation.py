"""New data joined to the end of a fit's own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zoo.data import (
    PRICES_FOR_SPLITS,
    DataError,
    MarketData,
    joined,
    large_moves,
    require_market,
    steps_after,
)
from zoo.equations.observations import series_in
from zoo.results import Fit

_LEAST_SPLIT = 0.15  # in logs. One of 5 for 4 is 0.22
_MAX_GAP = 3  # times the longest other step


def continuation(fit: Fit, new_data: MarketData) -> tuple[MarketData, np.ndarray]:
    """The fit's data followed by what is later in `new_data`, and the years in each step.

    Quotes that have not been through `select` are selected as the fit's were.
    """
    require_market(new_data, "new_data")
    old, end = fit.data, fit.data.prices.index[-1]
    require_same_prices(old, new_data, "new_data has other prices than the fit")
    if new_data.prices.index[-1] <= end:
        raise DataError(f"new_data has no date after the fit's last, {end:%Y-%m-%d}")

    for choices in () if new_data.selections else old.selections:
        new_data = new_data.select(**choices | {"every": None})

    def series(name: str) -> pd.Series:
        first, second = getattr(old, name), getattr(new_data, name)
        parts = [first[first.index <= end], second[second.index > end]]
        return pd.concat([part for part in parts if len(part)] or [first])

    later, others = (x[x["date"] > end] for x in (new_data.quotes, new_data.unselected))
    if old.quotes.empty:  # what the fit has not seen, it has no parameters for
        later, others = later[:0], joined(later, others)
    observed: dict[str, Any] = {each.name: series(each.name) for each in series_in(old)}
    data = replace(
        old,
        prices=series("prices"),
        quotes=joined(old.quotes, later),
        dividends=series("dividends"),
        rates=new_data.rates if len(new_data.rates) else old.rates,
        unselected=joined(old.unselected, others),
        **observed,
    )
    _refuse_splits(data.prices, new_data.prices, end)
    fitted = len(old.prices) - 1
    steps = np.diff(data.prices.index) / np.timedelta64(1, "D")
    if (
        end not in new_data.prices.index
        and steps[fitted] > _MAX_GAP * np.delete(steps, fitted).max()
    ):
        raise DataError(
            f"new_data starts {steps[fitted]:.0f} days after the fit ends on {end:%Y-%m-%d}. "
            "Include the prices in between, so that the variance can be followed."
        )
    given = fit.description["dt"]
    return data, np.r_[fit.steps, steps_after(old.prices.index, new_data.prices.index, given)]


def _refuse_splits(prices: pd.Series, new: pd.Series, end: pd.Timestamp) -> None:
    """Among the steps after the fit's `end` that no reading of the prices could check."""
    large = large_moves(prices, _LEAST_SPLIT)[0].index
    checked = new.index[1:] if len(new) >= PRICES_FOR_SPLITS else new.index[:0]
    for date in large[large > end].difference(checked):
        raise DataError(
            f"The price goes from {prices.shift()[date]:.7g} to {prices[date]:.7g} on "
            f"{date:%Y-%m-%d}, which looks like a split or another unit. Read the old and the new "
            "prices together with splits='adjust', and fit again. If the move is real, read them "
            f"with splits='keep', and let new_data start {PRICES_FOR_SPLITS} dates before it."
        )


def require_same_prices(first: MarketData, second: MarketData, names: str) -> None:
    shared = first.prices.index.intersection(second.prices.index)
    if not np.allclose(first.prices[shared], second.prices[shared], rtol=1e-3):
        raise DataError(f"{names} on the dates that they share")
