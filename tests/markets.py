"""Small data sets for the tests."""

from dataclasses import replace
from functools import cache

import numpy as np

from tests import oracles
from zoo.data._examples import simulate_heston


@cache
def small_market(quotes=True, vix=False, size=30):
    """Simulated data with both calls and puts, some in the money, and dates that lack each part."""
    data = simulate_heston(seed=3, size=size)
    kept = data.quotes[data.quotes["date"].dt.day_of_week != 2].iloc[::3].reset_index(drop=True)
    flipped = kept.index % 4 == 0
    sign = np.where(kept["type"] == "call", -1, 1)
    kept.loc[flipped, "price"] += sign * kept["discount"] * (kept["forward"] - kept["strike"])
    kept.loc[flipped, "type"] = np.where(sign < 0, "put", "call")[flipped]
    v = data.truth["v"].iloc[2::2]
    noise = np.exp(0.03 * np.random.default_rng(8).normal(size=len(v)))
    index = (0 * v + oracles.heston_vix(v.to_numpy(), data.truth) * noise).rename("vix")
    return replace(data, quotes=kept if quotes else kept[:0], vix=index if vix else index[:0])
