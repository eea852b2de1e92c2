"""Small data sets for the tests."""

import json
from dataclasses import asdict, replace
from functools import cache

import numpy as np
import xarray as xr

from tests import oracles
from zoo import Errors
from zoo.data._examples import simulate_heston
from zoo.inference._market import to_dataset

ALL = {"per_expiry": None, "delta": None, "otm": None, "days": None}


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


def known(data, truth, errors=None, law=None, size=5, transition="euler"):
    """A fit to the first dates of simulated data, whose draws are all the truth."""
    first = data.select(end=data.prices.index[size - 1], **ALL)
    described = {"priors": truth, "errors": asdict(errors or Errors()), "dt": None}
    described |= {"law": law or {"name": "heston"}, "transition": transition}
    v = np.broadcast_to(data.truth["v"].iloc[:size], (1, 200, size))
    posterior = xr.Dataset({"v": (("chain", "draw", "date"), v)})
    idata = xr.DataTree.from_dict({"posterior": posterior, "market": to_dataset(first)})
    idata.attrs["svzoo_model"] = json.dumps(described)
    return idata
