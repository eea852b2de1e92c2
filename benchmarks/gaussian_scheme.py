"""Table 2 of Cheng, Gallant, Ji and Lee (2007): the time to price one option by each method."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.common import best_time
from custom_ops.kernels.papers.gaussian_scheme import gaussian_panel, gaussian_values
from custom_ops.kernels.papers.loglinear_monte_carlo import brute_force_values, gaussian_draw_values

THETA = 0.0252 * np.exp(0.1 / 0.06)
LAW = np.array([[15.12 * np.log(THETA), 15.12, 0.2 * 252**0.5, -0.3]])
DAYS = (30, 90, 180)
SIZES = (1_000, 10_000, 100_000)


def pricer(method: str, size: int, days: int, count: int, apart: bool) -> Callable[[], object]:
    """A function that prices `count` calls at the money, each with its own v.

    If `apart`, the maturities differ too, by a hair, so that not even their tables are shared.
    """
    # Brute force spends most of its time on normal draws, so it gets NumPy's fastest generator.
    rng = np.random.Generator(np.random.SFC64(0))
    k, v = np.zeros(count), THETA * np.exp(rng.normal(0, 0.586, count))
    order = np.arange(count)
    inputs = (days + apart * 1e-6 * order) / 252, v, LAW, order, 252.0
    if method == "BF":
        return partial(brute_force_values, k, np.ones(count), *inputs, size // 2, rng)
    if method == "GS":
        rho = np.full(count, LAW[0, 3])
        return lambda: gaussian_draw_values(
            k, rho, gaussian_values(k, *inputs, False)[6:], order, size // 2, rng
        )
    return partial(gaussian_values, k, *inputs, method == "GS(QI)")


def per_option(method: str, size: int, days: int, apart: bool = True) -> float:
    count = max(1, 100_000 // size) if size else 600
    return best_time(pricer(method, size, days, count, apart), 0.2) / count


def panel_time(interpolated: bool) -> float:
    """One evaluation on a panel of the size of a year's index options."""
    rng = np.random.default_rng(0)
    maturity = np.repeat(rng.integers(7, 124, 770) / 365, 5)
    v = np.repeat(THETA * np.exp(rng.normal(0, 0.586, 770)), 5)
    inputs = np.tile(np.linspace(-0.1, 0.1, 5), 770), maturity, v, LAW[0], np.lexsort((v, maturity))
    return best_time(partial(gaussian_panel, *inputs, interpolated), 0.2)


def main() -> None:
    print("Microseconds an option, with nothing shared; GS(Q) and GS(QI) include five derivatives")
    print(f"{'days':<12}" + "".join(f"{days:>12}" for days in DAYS))
    rows = [("GS", n) for n in SIZES] + [("GS(Q)", 0), ("GS(QI)", 0)] + [("BF", n) for n in SIZES]
    times = {}
    for method, size in rows:
        name = f"{method}({size})" if size else method
        times[name] = [per_option(method, size, days) for days in DAYS]
        print(f"{name:<12}" + "".join(f"{1e6 * seconds:12,.2f}" for seconds in times[name]))
    brute_force = times["BF(10000)"][0]
    ratio, shared = brute_force / times["GS(QI)"][0], per_option("GS(QI)", 0, 30, apart=False)
    print(f"At 30 days GS(QI) is {ratio:,.0f} times as fast as BF(10000)")
    print(f"With one maturity for all, as in the paper, it is {brute_force / shared:,.0f} times")
    for name, interpolated in (("GS(Q)", False), ("GS(QI)", True)):
        print(f"{name}, 3,850 quotes at 770 (maturity, v): {1e3 * panel_time(interpolated):.2f} ms")
