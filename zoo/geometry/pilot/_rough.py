"""A first guess at the variances."""

import pandas as pd

from zoo.data import MarketData
from zoo.equations.observations import informative


def rough_path(data: MarketData, steps: pd.Series) -> pd.Series:
    """Variances to start from: implied where the market gives one, else realised."""
    squares = data.returns.where(informative(data)) ** 2 / steps
    # Two flat windows make a triangular one, for which pandas would import scipy.signal.
    realised = squares.rolling(21, 1, center=True).mean().rolling(21, 1, center=True).mean()
    realised = realised.clip(lower=squares.mean() / 20).reindex(data.prices.index).bfill().ffill()
    implied = implied_variance(data).interpolate(limit=5, limit_direction="both")
    return implied.fillna(realised).astype(float)


def rough_factors(rough: pd.Series) -> pd.DataFrame:
    """A fast and a slow part of it. The slow one is half of a level that the path keeps above."""
    slow = rough.rolling(43, 1, center=True).min().rolling(43, 1, center=True).mean() / 2
    return pd.DataFrame({"fast": rough - slow, "slow": slow})


def implied_variance(data: MarketData) -> pd.Series:
    """On each date: that of the median quote, else of the VIX, else NaN."""
    vol = data.quotes.groupby("date")["implied_vol"].median().combine_first(data.vix)
    return vol.reindex(data.prices.index) ** 2
