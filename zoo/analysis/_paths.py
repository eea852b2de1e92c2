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

    The columns are `lower`, `median` and `upper`; the interval has probability `prob`. Two factors
    add `fast` and `slow`: the median of each one's square root.

    Examples
    --------
    >>> zoo.analysis.volatility(idata)["median"].idxmax()  # doctest: +SKIP
    """
    v = idata["posterior"]["v"].transpose(..., "date")
    bands = band(v.to_numpy().reshape(-1, v.sizes["date"]), prob)
    if Fit.is_recorded(idata) and (law := Fit(idata).law).factors:
        parts = idata["posterior"][law.path_name].median(("chain", "draw"))
        bands |= {name: parts.sel(factor=name).to_numpy() for name in law.factors}
    return np.sqrt(pd.DataFrame(bands, v.indexes["date"]))


@own_settings
def residuals(idata: xr.DataTree) -> pd.DataFrame:
    """The standardised shocks of the `returns` and the `variance`, at the posterior medians.

    Each is dated by the end of its step. Heavy tails show what one volatility factor misses. A
    median path is smoother than the real one, so the variance's shocks have a spread under 1.
    Two factors have the columns `fast` and `slow` in place of `variance`. Any jumps are left in the
    shocks.

    Examples
    --------
    >>> zoo.analysis.residuals(idata).kurt() + 3  # doctest: +SKIP
    """
    fit = Fit(idata)
    centre, dt = fit.medians(), idata["constant_data"]["dt"].to_numpy()
    v, returns = centre.pop("v"), fit.data.returns.where(informative(fit.data))
    shocks = fit.transition.variance_shocks(pt.constant(v), pt.constant(dt), constants(centre))
    within = fit.transition.within_steps(fit.law.total(v))
    growth = interpreted([], [fit.law.growth(pt.constant(within), constants(centre))])()[0]
    standardised = (returns - (growth - within / 2) * dt) / np.sqrt(within * dt)
    of_variance = interpreted([], [shocks])()[0].reshape(len(dt), -1).T
    columns = dict(zip(fit.law.factors or ["variance"], of_variance, strict=True))
    return pd.DataFrame({"returns": standardised, **columns})
