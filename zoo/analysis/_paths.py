"""The latent path."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from zoo.analysis._bands import band
from zoo.backend import interpreted, own_settings
from zoo.equations import constants
from zoo.equations.observations import informative
from zoo.inference import Fit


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


@own_settings
def residuals(idata: xr.DataTree) -> pd.DataFrame:
    """The standardised shocks of the `returns` and the `variance`, at the posterior medians.

    Each is dated by the end of its step. Heavy tails show what one volatility factor misses. A
    median path is smoother than the real one, so the variance's shocks have a spread under 1.

    Examples
    --------
    >>> zoo.analysis.residuals(idata).kurt() + 3  # doctest: +SKIP
    """
    fit = Fit(idata)
    centre, dt = fit.medians(), idata["constant_data"]["dt"].to_numpy()
    v, returns = centre.pop("v"), fit.data.returns.where(informative(fit.data))
    shocks = fit.transition.variance_shocks(pt.constant(v), pt.constant(dt), constants(centre))
    within = fit.transition.within_steps(v)
    growth = interpreted([], [fit.law.growth(pt.constant(within), constants(centre))])()[0]
    standardised = (returns - (growth - within / 2) * dt) / np.sqrt(within * dt)
    return pd.DataFrame({"returns": standardised, "variance": interpreted([], [shocks])()[0]})
