"""The log-linear model on returns alone, beside plain PyMC and NumPyro.

SVZOO_BENCH_CASE keeps only the series whose names contain it.
"""

import time
import warnings
from collections.abc import Mapping
from functools import partial
from itertools import product

import numpy as np

import zoo
from benchmarks.common import chosen, least_ess
from benchmarks.plain import Sampler, with_numpyro, with_pymc

NAMES = ["mu", "kappa", "theta", "sigma", "rho"]
SETTINGS = {"draws": 500, "tune": 300, "chains": 2}


def with_svzoo(data: zoo.MarketData, **settings: int) -> tuple[Mapping[str, np.ndarray], int]:
    model = zoo.loglinear(data, transition="euler")  # as the peers have it
    idata = zoo.fit(model, random_seed=1, progressbar=False, **settings)
    return idata["posterior"], int(idata["sample_stats"]["n_steps"].sum())


def measure(name: str, sample: Sampler) -> float:
    """Print a run's figures, and return its ESS per CPU second, warm-up included."""
    began = time.process_time()
    draws, gradients = sample()
    seconds, ess = time.process_time() - began, least_ess(draws, NAMES)
    means = ", ".join(f"{x} {np.mean(draws[x]):.3g} ± {np.std(draws[x]):.2g}" for x in NAMES)
    print(f"{name:<21} ESS {ess:5.0f} in {seconds:5.1f} s: {ess / seconds:6.2f} a second, ", end="")
    print(f"{gradients / ess:6.0f} gradients each\n    {means}", flush=True)
    return ess / seconds


def main() -> None:
    warnings.simplefilter("ignore", zoo.FitWarning)
    series = {
        "EUR/JPY": zoo.example("eurjpy").select("1999", "2002"),
        "S&P 500": zoo.read_market(zoo.example("sp500").prices),
    }
    for title, data in chosen(series).items():
        print(f"{title}, {len(data.returns):,} returns, {SETTINGS}")
        with_svzoo(data, draws=10, tune=10)  # fills the caches
        # Ours is charged for its Laplace approximation and its checks; the peers for sampling
        # alone.
        rate = measure("svzoo", partial(with_svzoo, data, **SETTINGS))
        libraries = {"PyMC": with_pymc, "NumPyro": with_numpyro}
        peers = [
            measure(f"{name}, {form}", libraries[name](data, form == "centred", **SETTINGS))
            for name, form in product(libraries, ["centred", "non-centred"])
        ]
        print(f"svzoo has {rate / max(peers):.0f} times the ESS per second of the best peer\n")
