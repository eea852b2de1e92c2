"""How far the data move each parameter from its prior."""

import numpy as np
import scipy
import xarray as xr

from zoo.blocks import Specification
from zoo.equations import prior_draws

BARELY = 0.12
"""A normal law gets this far by moving 0.3 of its spread, or by shrinking to 0.6 of it."""


def prior_distances(idata: xr.DataTree, spec: Specification) -> dict[str, float]:
    """The greatest gap between each scalar's prior and posterior distribution functions."""
    distances, posterior = {}, idata["posterior"]
    for record in spec.parameters:
        if record.name in posterior and not (record.labels or record.limit):
            prior = prior_draws(record, spec.priors[record.name], 20_000)
            if len(prior) > 500:
                drawn = np.ravel(posterior[record.name])
                distances[record.name] = float(
                    scipy.stats.ks_2samp(prior, drawn, method="asymp")[0]
                )
    return distances
