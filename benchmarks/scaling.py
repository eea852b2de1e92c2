"""Heston with ten times the dates, or the quotes: the time of a gradient and a fit's memory."""

import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import zoo
from benchmarks.common import times_in_turn
from zoo.inference.engine._compile import CompiledModel
from zoo.inference.engine._prepare import prepare
from zoo.studies._window import between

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


def gradient_times(markets: list[zoo.MarketData]) -> np.ndarray:
    """Seconds for each."""
    calls = []
    for model in map(zoo.heston, markets):
        prepare(model)
        calls.append(partial((compiled := CompiledModel(model)).density, compiled.start(seed=1)))
    return times_in_turn(calls, 5)


def peak_memory(data: zoo.MarketData) -> float:
    """This process's peak gigabytes after a fit."""
    warnings.simplefilter("ignore", zoo.FitWarning)
    zoo.fit(zoo.heston(data), 200, 1, 1, tune=20, progressbar=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    markets, peaks = [market(*shape) for shape in CASES.values()], []
    # Low variances need more Fourier nodes, so the long sample is also set beside its own years.
    years = [between(markets[1], first, first + 249) for first in range(0, 2500, 250)]
    times, yearly = np.split(gradient_times(markets + years), [len(markets)])
    print(
        f"Ten years take {times[1] / yearly.mean():.1f} times the mean of the same ten, one by one"
    )
    for name, data, seconds in zip(CASES, markets, times, strict=True):
        # A process that is forked from this one would inherit its peak.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            peaks.append(pool.submit(peak_memory, data).result())
        print(
            f"{name:<23}{len(data.quotes):7,} quotes: {1e3 * seconds:5.2f} ms a gradient "
            f"({seconds / times[0]:.1f} times), "
            f"{peaks[-1]:.2f} GB ({peaks[-1] / peaks[0]:.1f} times)"
        )
