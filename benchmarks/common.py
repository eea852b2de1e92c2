"""Data and timing for the benchmarks."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import arviz_stats
import numpy as np

import zoo


def market_file(name: str) -> Path | None:
    """A file of real data in the folder that SVZOO_MARKET_DATA names, if it is set."""
    folder = os.environ.get("SVZOO_MARKET_DATA")
    return Path(folder) / name if folder else None


def option_panel() -> zoo.MarketData:
    """TAIEX options of 2018, or the simulated panel where those are not to hand."""
    path = market_file("txo_2018_2019.csv.gz")
    if path is None:
        print("SVZOO_MARKET_DATA is not set, so this uses the simulated panel.")
        return zoo.example("simulated")
    return zoo.read_market(quotes=path).select("2018", "2018")


def with_spreads(data: zoo.MarketData) -> zoo.MarketData:
    """Simulated quotes, each with a bid and an ask around it."""
    price = data.quotes["price"]
    half = price * np.random.default_rng(0).uniform(0.002, 0.03, len(price))
    return replace(data, quotes=data.quotes.assign(bid=price - half, ask=price + half))


def best_time(work: Callable[[], object], seconds: float = 1.0, runs: int = 3) -> float:
    """The shortest of at least so many runs, repeated for about this long."""
    times: list[float] = []
    while len(times) < runs or sum(times) < seconds:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def times_in_turn(works: Sequence[Callable[[], object]], rounds: int) -> np.ndarray:
    """The shortest time of each, run in turns so that a change in the machine's pace hits all."""
    return np.min([[best_time(work, 0.2, 1) for work in works] for _ in range(rounds)], axis=0)


def least_ess(draws: Mapping[str, np.ndarray], names: list[str]) -> float:
    """The smallest bulk effective sample size among draws of the shape (chain, draw)."""
    return min(float(arviz_stats.ess(np.asarray(draws[name]), method="bulk")) for name in names)


def chosen[T](cases: dict[str, T]) -> dict[str, T]:
    """The cases whose names contain SVZOO_BENCH_CASE."""
    return {x: case for x, case in cases.items() if os.environ.get("SVZOO_BENCH_CASE", "") in x}
