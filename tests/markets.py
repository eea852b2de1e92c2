"""Small data sets for the tests."""

import json
from dataclasses import asdict, replace
from functools import cache

import numpy as np
import xarray as xr

from tests import oracles
from zoo import Errors
from zoo.data._examples import simulate_heston
from zoo.results._record import to_dataset

ALL = {"per_expiry": None, "delta": None, "otm": None, "days": None}
FAST = {"kappa": 12.0, "theta": 0.015, "sigma": 0.7, "rho": -0.75, "lam": -2.0}
SLOW = {"kappa": 1.5, "theta": 0.02, "sigma": 0.2, "rho": -0.4, "lam": -0.5}
TWO_FACTORS = {"mu": 0.05} | {f"{name}_fast": x for name, x in FAST.items()}
TWO_FACTORS |= {f"{name}_slow": x for name, x in SLOW.items()}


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


def factors_of(data):
    """The true ones of simulated data, as (date, factor)."""
    return np.c_[data.truth["v_fast"], data.truth["v_slow"]]


def known(data, truth, errors=None, law=None, size=5, transition="euler"):
    """A fit to the first dates of simulated data, whose draws are all the truth."""
    first = data.select(end=data.prices.index[size - 1], **ALL)
    described = {"priors": truth, "errors": asdict(errors or Errors()), "dt": None}
    described |= {"law": law or {"name": "heston"}, "transition": transition}
    v = np.broadcast_to(data.truth["v"].iloc[:size], (1, 200, size))
    posterior = xr.Dataset({"v": (("chain", "draw", "date"), v)})
    if "v_fast" in data.truth:
        factors = np.broadcast_to(factors_of(data)[:size], (1, 200, size, 2))
        posterior["factors"] = ("chain", "draw", "date", "factor"), factors
        posterior = posterior.assign_coords(factor=["fast", "slow"], date=first.prices.index)
    idata = xr.DataTree.from_dict({"posterior": posterior, "market": to_dataset(first)})
    idata.attrs["svzoo_model"] = json.dumps(described)
    return idata
