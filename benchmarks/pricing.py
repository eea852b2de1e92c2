"""An option panel with five derivatives of each price, beside QuantLib's prices alone."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import QuantLib as ql

import zoo
from benchmarks.common import best_time, option_panel
from custom_ops.heston import TOLERANCE
from custom_ops.kernels.heston import heston_panel

ACCURACY = 1e-8


def engines() -> Iterator[tuple[str, list[tuple[str, Callable[[Any], Any]]]]]:
    """Each of QuantLib's methods, with its settings from the cheapest up."""
    analytic, rule = ql.AnalyticHestonEngine, ql.FourierIntegration
    yield "exponential fitting", [("", ql.ExponentialFittingHestonEngine)]
    yield (
        "COS",
        [
            (f"{n} terms", lambda m, n=n: ql.COSHestonEngine(m, 20, n))
            for n in (100, 150, 200, 300, 500, 1000, 2000)
        ],
    )
    for name in ("Gatheral", "AndersenPiterbarg", "AngledContour", "OptimalCV"):
        form = getattr(analytic, name)
        for nodes in ("gaussLaguerre", "gaussLegendre"):
            rules = {n: getattr(rule, nodes)(n) for n in (16, 24, 32, 48, 64, 96, 128, 160, 192)}
            yield (
                f"{name}, {nodes}",
                [
                    (f"{n} nodes", lambda m, f=form, r=r: analytic(m, f, r, ACCURACY))
                    for n, r in rules.items()
                ],
            )


def quantlib_pass(
    panel: pd.DataFrame, parameters: np.ndarray, engine: Callable[[Any], Any]
) -> Callable[[], np.ndarray]:
    """A function that reprices the panel. Building QuantLib's objects is left out of it."""
    kappa, kappa_theta, sigma, rho = parameters
    today = ql.Date(2, 1, 2018)
    ql.Settings.instance().evaluationDate = today
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    spot, options = ql.QuoteHandle(ql.SimpleQuote(1.0)), []
    for _, day in panel.groupby("date"):
        process = ql.HestonProcess(
            flat, flat, spot, day["v"].iloc[0], kappa, kappa_theta / kappa, sigma, rho
        )
        pricer = engine(ql.HestonModel(process))
        for k, maturity in zip(day["k"], day["maturity"], strict=True):
            payoff = ql.PlainVanillaPayoff(ql.Option.Call if k >= 0 else ql.Option.Put, np.exp(k))
            options.append(
                ql.VanillaOption(payoff, ql.EuropeanExercise(today + round(365 * maturity)))
            )
            options[-1].setPricingEngine(pricer)

    def reprice() -> np.ndarray:
        for option in options:
            option.recalculate()
        return np.array([option.NPV() for option in options])

    return reprice


def main() -> None:
    warnings.simplefilter("ignore", zoo.FitWarning)
    data = option_panel()
    draws = zoo.fit(zoo.heston(data), 250, 2, random_seed=1, progressbar=False)[
        "posterior"
    ].to_dataset()
    mean = draws.assign(kappa_theta=draws["kappa"] * draws["theta"]).mean(("chain", "draw"))
    parameters = np.array([mean[name] for name in ("kappa_q", "kappa_theta", "sigma", "rho")])
    panel = data.quotes.assign(
        k=lambda q: np.log(q.strike / q.forward),
        v=lambda q: mean["v"].sel(date=q["date"].to_numpy()).to_numpy(),
    )
    k, maturity, v = (panel[name].to_numpy().copy() for name in ("k", "maturity", "v"))
    ours = partial(
        heston_panel, k, maturity, v, parameters, np.lexsort((v, maturity)), TOLERANCE, False
    )
    # QuantLib's adaptive engine fails at so tight a tolerance. Its errors below check this one.
    exact = heston_panel(*ours.args[:-2], 1e-14, False)[0]
    seconds = best_time(ours)
    print(f"{len(panel):,} quotes at the posterior mean; errors are in units of the forward")
    show("svzoo, with derivatives", seconds, abs(ours()[0] - exact).max())

    times = []
    for method, settings in engines():
        for setting, engine in settings:
            reprice = quantlib_pass(panel, parameters, engine)
            if (error := abs(reprice() - exact).max()) < ACCURACY:
                times.append(best_time(reprice, 0.5))
                show(f"QuantLib {method} {setting}", times[-1], error)
                break
    print(f"svzoo is {min(times) / seconds:.0f} times as fast as the fastest within {ACCURACY}")


def show(name: str, seconds: float, error: float) -> None:
    print(f"{name:<56}{1e3 * seconds:8.2f} ms  error {error:.0e}")
