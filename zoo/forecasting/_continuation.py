"""New data, joined to the end of a fit's own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from zoo.data import DataError, MarketData, require_market, steps_after
from zoo.inference import Fit

_MAX_GAP = 3  # times the longest other step


def continuation(fit: Fit, new_data: MarketData) -> tuple[MarketData, np.ndarray]:
    """The fit's data followed by what is later in `new_data`, and the years in each step."""
    require_market(new_data, "new_data")
    old, end = fit.data, fit.data.prices.index[-1]
    require_same_prices(old, new_data, "new_data has other prices than the fit")
    if new_data.prices.index[-1] <= end:
        raise DataError(f"new_data has no date after the fit's last, {end:%Y-%m-%d}")

    def joined(name: str) -> pd.Series:
        first, second = getattr(old, name), getattr(new_data, name)
        parts = [first[first.index <= end], second[second.index > end]]
        return pd.concat([part for part in parts if len(part)] or [first])

    later = new_data.quotes[new_data.quotes["date"] > end]
    quotes = pd.concat([x for x in (old.quotes, later) if len(x)] or [later], ignore_index=True)
    series = {name: joined(name) for name in ("prices", "vix", "dividends")}
    # What the fit has not seen, it has no parameters for.
    quotes = quotes if len(old.quotes) else old.quotes
    series["vix"] = series["vix"] if len(old.vix) else old.vix
    data, fitted = replace(old, quotes=quotes, **series), len(old.prices) - 1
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


def require_same_prices(first: MarketData, second: MarketData, names: str) -> None:
    shared = first.prices.index.intersection(second.prices.index)
    if not np.allclose(first.prices[shared], second.prices[shared], rtol=1e-3):
        raise DataError(f"{names} on the dates that they share")
