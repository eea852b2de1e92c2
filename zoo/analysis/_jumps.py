"""The jumps that a fit has summed out."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from scipy import special, stats

from zoo.inference._record import Fit
from zoo.models._evaluate import interpreted
from zoo.models._jumps import JumpEuler
from zoo.models._priors import Values
from zoo.models._returns import informative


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
    if not isinstance(fit.transition, JumpEuler):
        raise ValueError(f"The {fit.law.title} has no jumps. Fit zoo.svj instead.")
    sample, dt = fit.draws(draws), idata["constant_data"]["dt"].to_numpy()
    inputs = {name: pt.tensor(name, shape=(None,) * (x.ndim - 1)) for name, x in sample.items()}
    outputs = fit.transition.parts(inputs["v"], pt.constant(dt), Values(**inputs))
    parts, returns = interpreted(list(inputs.values()), outputs), fit.data.returns
    terms = []
    for draw in zip(*sample.values(), strict=True):
        (mean, variance, rate), p = parts(*draw), dict(zip(sample, draw, strict=True))
        most = (rate * dt).max()
        n = np.arange(10 + most + 8 * np.sqrt(most))[:, None]
        rest, added = returns.to_numpy() - mean - n * p["jump_mean"], n * p["jump_sd"] ** 2
        log_weight = n * np.log(rate * dt) - special.gammaln(n + 1)
        log_weight += stats.norm.logpdf(rest, scale=np.sqrt(variance + added))
        weight, share = special.softmax(log_weight, axis=0)[1:], added / (variance + added)
        size = n * p["jump_mean"] + share * rest
        moments = 1 + 0 * size, size, size**2 + share * variance
        terms.append([(weight * x[1:]).sum(axis=0) for x in moments])
    probability, first, second = np.mean(terms, axis=0)
    size = first / probability
    columns = {"size": size, "size_sd": np.sqrt(second / probability - size**2)}
    table = pd.DataFrame({"probability": probability, **columns}, returns.index)
    return table.where(informative(fit.data), axis=0)
