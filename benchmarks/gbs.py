"""Yoon's second scheme beside path simulation, each pricing one option with nothing shared."""

from functools import partial

import numpy as np

from benchmarks.common import best_time
from custom_ops.kernels.papers.gamma_scheme import INDEPENDENT, POINTS, gamma_values, points
from custom_ops.kernels.papers.gbs import BLOCK, alfonsi_sample, gbs_average
from zoo import pricing

# The dissertation's Set2, annual and decimal, with v at its mean.
KAPPA, THETA, SIGMA, RHO = 0.019 * 252, 1.933e-4 * 252, 0.22e-2 * 252, -0.569
LAW = np.array([KAPPA, KAPPA * THETA, SIGMA, RHO, 0, 0, 0])
PATHS, STEPS_A_DAY = 8000, 10


def scheme(k: float, days: int, rule: np.ndarray = POINTS) -> float:
    quote = [np.array([x]) for x in (k, 1.0, days / 252, THETA)]
    return gamma_values(*quote, LAW, np.arange(1), rule, True, False)[0, 0]


def paths(k: float, days: int) -> np.ndarray:
    # It spends most of its time on normal draws, so it gets NumPy's fastest generator.
    rng = np.random.Generator(np.random.SFC64(0))
    sample = alfonsi_sample(THETA, *LAW[:3], days / 252, STEPS_A_DAY * days, PATHS // BLOCK, rng)
    return gbs_average(sample, k, 1.0, np.array([RHO, 0, 0, 0, 0]))[:, 0]


def main() -> None:
    shifts = np.random.default_rng(0).uniform(0, INDEPENDENT, (100, 2))
    rules, ratios = [points(shift) for shift in shifts], []
    print(f"Errors in % of the price. Simulation has {PATHS} paths and {STEPS_A_DAY} steps a day.")
    print(
        "days | moneyness | scheme: us, bias, s.e. | paths: ms, s.e. | ratio at equal s.e., error"
    )
    for days in (20, 40, 60, 120, 180, 240):
        for k in (0.09, 0.0, -0.09):
            exact = pricing.heston(1, np.exp(k), days / 252, THETA, KAPPA, THETA, SIGMA, RHO)
            bias = scheme(k, days) / exact - 1
            error = np.std([scheme(k, days, rule) for rule in rules]) / exact
            ours, theirs = (best_time(partial(method, k, days), 0.05) for method in (scheme, paths))
            noise = paths(k, days)[1] / exact
            ratio = theirs / ours * (noise / np.array([error, np.hypot(error, bias)])) ** 2
            ratios.append(ratio)
            print(
                f"{days} | {0 - k:.2f} | {1e6 * ours:.0f}, {100 * bias:.2f}, {100 * error:.4f} | "
                f"{1e3 * theirs:.1f}, {100 * noise:.2f} | {ratio[0]:,.0f}, {ratio[1]:,.0f}"
            )
    least, median = np.min(ratios, axis=0), np.median(ratios, axis=0)
    print(f"At equal standard error the scheme is at least {least[0]:,.0f} times as fast")
    print(
        f"Counting its bias too: at least {least[1]:,.0f} times, with a median of {median[1]:,.0f}"
    )
