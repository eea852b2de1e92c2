"""The jumps that a fit has summed out."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from zoo.backend import own_settings
from zoo.equations.observations import informative
from zoo.equations.steps import JumpReturns, jump_posterior
from zoo.inference import Fit, draw_function


@own_settings
def jumps(idata: xr.DataTree, *, draws: int = 400) -> pd.DataFrame:
    """The posterior of each date's jump, from a fit of `zoo.svj`.

    Returns
    -------
    DataFrame
        The `probability` that the return ending on that date held a jump, and the mean `size` and
        `size_sd` of its jumps in log price if it did. A stale return has NaN.

    Examples
    --------
    >>> zoo.analysis.jumps(idata).query("probability > 0.5")  # doctest: +SKIP
    """
    fit = Fit(idata)
    if not isinstance(law := fit.transition.return_law, JumpReturns):
        raise ValueError(
            f"The {fit.law.title} has no jumps. Fit zoo.svj instead, or give zoo.blocks.returns a "
            "jump_rate."
        )
    dt, returns, terms = idata["constant_data"]["dt"].to_numpy(), fit.data.returns, []
    parts = draw_function(fit, lambda v, p: law.parts(fit.transition, v, pt.constant(dt), p))
    for p in fit.each_draw(draws):
        mean, variance, rate = parts(p)
        weight, size, spread = jump_posterior(
            returns.to_numpy() - mean, variance, rate * dt, p["jump_mean"], p["jump_sd"]
        )
        terms.append([(weight * x)[1:].sum(axis=0) for x in (1, size, size**2 + spread)])
    probability, first, second = np.mean(terms, axis=0)
    size = first / probability
    columns = {"size": size, "size_sd": np.sqrt(second / probability - size**2)}
    table = pd.DataFrame({"probability": probability, **columns}, returns.index)
    return table.where(informative(fit.data), axis=0)
