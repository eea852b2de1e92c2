"""The latent path."""

import numpy as np
import pandas as pd
import xarray as xr

from zoo.analysis._bands import band


def volatility(idata: xr.DataTree, prob: float = 0.9) -> pd.DataFrame:
    """The posterior of the volatility ``sqrt(v)`` on each date, annual and decimal.

    The columns are `lower`, `median` and `upper`; the interval has probability `prob`.

    Examples
    --------
    >>> zoo.analysis.volatility(idata)["median"].idxmax()  # doctest: +SKIP
    """
    v = idata["posterior"]["v"].transpose(..., "date")
    bands = band(v.to_numpy().reshape(-1, v.sizes["date"]), prob)
    return np.sqrt(pd.DataFrame(bands, v.indexes["date"]))
