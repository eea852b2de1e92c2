"""Heston with ten times the dates, or the quotes: the time of a gradient and a fit's memory."""

import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import zoo
from benchmarks.common import best_time
from zoo.inference._compile import CompiledModel

TRUTH = {"mu": 0.05, "kappa": 4, "theta": 0.04, "sigma": 0.5, "rho": -0.6, "lam": -1}
CASES = {  # dates, expiries, strikes
    "Base": (250, 2, 5),
    "Ten times the dates": (2500, 2, 5),
    "Ten times the strikes": (250, 2, 50),
    "Ten times the expiries": (250, 20, 5),
}


def market(dates: int, expiries: int, strikes: int) -> zoo.MarketData:
    days, deltas = np.linspace(30, 90, expiries).astype(int), np.linspace(0.2, 0.8, strikes)
    truth = TRUTH | {"error_scale": 0.005}
    return zoo.simulate("heston", truth, dates, days=days, deltas=deltas, random_seed=1)


def fit(data: zoo.MarketData, draws: int) -> tuple[float, float]:
    """The seconds of a gradient, and this process's peak gigabytes after a fit."""
    warnings.simplefilter("ignore", zoo.FitWarning)
    zoo.fit(model := zoo.heston(data), draws, 1, 1, tune=20, progressbar=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    compiled = CompiledModel(model)
    seconds = best_time(partial(compiled.density, compiled.start(seed=1)))
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    fit(market(20, 2, 5), 10)  # fills the caches
    base = None
    for name, shape in CASES.items():
        # A process that is forked from this one would inherit its peak.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            seconds, memory = pool.submit(fit, data := market(*shape), 200).result()
        base = base or (seconds, memory)
        print(
            f"{name:<23}{len(data.quotes):7,} quotes: {1e3 * seconds:5.2f} ms a gradient "
            f"({seconds / base[0]:.1f} times), {memory:.2f} GB ({memory / base[1]:.1f} times)"
        )
