"""Geweke's convergence score."""

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from zoo.backend import own_settings
from zoo.inference import parameter_draws


@own_settings
def geweke(idata: xr.DataTree, first: float = 0.1, last: float = 0.5) -> pd.DataFrame:
    """Each parameter's z-score, by chain, for equal means in the chain's `first` and `last` shares.

    A converged chain gives standard normal scores. `zoo.diagnose` is the stricter check.

    Examples
    --------
    >>> (zoo.analysis.geweke(idata).abs() > 3).any(axis=None)  # doctest: +SKIP
    """
    draws, length = parameter_draws(idata), idata["posterior"].sizes["draw"]
    head, tail = int(first * length), int(last * length)
    if min(head, tail) < 10 or head + tail > length:
        raise ValueError("first and last must not overlap, and must each hold 10 draws or more")

    def score(chain: np.ndarray) -> float:
        parts = chain[None, :head], chain[None, -tail:]
        with np.errstate(all="ignore"):
            errors = [float(arviz_stats.mcse(part, method="mean")) for part in parts]
            return (parts[0].mean() - parts[1].mean()) / np.hypot(errors[0], errors[1])

    scores = {name: [score(chain) for chain in chains] for name, chains in draws.items()}
    return pd.DataFrame(scores).T.rename_axis(index="parameter", columns="chain")
