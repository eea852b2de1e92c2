"""An option panel with five derivatives of each price, beside the peers' prices alone."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import QuantLib as ql
import xarray as xr

import zoo
from benchmarks.common import option_panel, times_in_turn
from custom_ops.kernels.affine.square_root import affine_panel
from custom_ops.pricers import TOLERANCE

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


def posterior_panel(data: zoo.MarketData, idata: xr.DataTree) -> tuple[pd.DataFrame, np.ndarray]:
    """The quotes with `k`, `v` and their `exact` values, and the parameters, at the mean."""
    draws = idata["posterior"].to_dataset()
    mean = draws.assign(kappa_theta=draws["kappa"] * draws["theta"]).mean(("chain", "draw"))
    parameters = np.array([mean[name] for name in ("kappa_q", "kappa_theta", "sigma", "rho")])
    panel = data.quotes.assign(
        k=lambda q: np.log(q.strike / q.forward),
        v=lambda q: mean["v"].sel(date=q["date"].to_numpy()).to_numpy(),
    )
    # QuantLib's adaptive engine fails at so tight a tolerance. Its errors check this one.
    return panel.assign(exact=our_pass(panel, parameters, 1e-14)()), parameters


def our_pass(
    panel: pd.DataFrame, parameters: np.ndarray, tolerance: float
) -> Callable[[], np.ndarray]:
    k, maturity, v = (panel[name].to_numpy().copy() for name in ("k", "maturity", "v"))
    order = np.lexsort((v, maturity))
    return lambda: affine_panel(k, maturity, v, parameters, order, tolerance, False)[0]


def extended_passes(panel: pd.DataFrame, parameters: np.ndarray) -> dict[str, Callable[[], Any]]:
    """With all derivatives, under that law with jumps like an index's, or with a slow factor."""
    k, maturity, v = (panel[name].to_numpy().copy() for name in ("k", "maturity", "v"))
    order, fast = np.lexsort((v, maturity)), parameters * [1, 0.6, 1, 1]
    laws = {
        "SVCJ": (v, np.r_[parameters, 1.5, -0.03, 0.04, 0.04, -0.4]),
        "Two factors": (np.outer(v, [0.6, 0.4]), np.r_[fast, 0.5, 0.01, 0.2, -0.3]),
    }
    return {
        name: partial(affine_panel, k, maturity, variances, law, order, TOLERANCE, True)
        for name, (variances, law) in laws.items()
    }


def public_pass(panel: pd.DataFrame, parameters: np.ndarray) -> Callable[[], np.ndarray]:
    kappa, kappa_theta, sigma, rho = parameters
    k, maturity, v = (panel[name].to_numpy() for name in ("k", "maturity", "v"))
    law = kappa, kappa_theta / kappa, sigma, rho
    return partial(zoo.pricing.heston, 1.0, np.exp(k), maturity, v, *law, call=k >= 0)


def fastest_quantlib(panel: pd.DataFrame, parameters: np.ndarray) -> Callable[[], np.ndarray]:
    """A pass by the fastest engine that is accurate enough, whose name is printed."""
    found = {}
    for method, settings in engines():
        for setting, engine in settings:
            reprice = quantlib_pass(panel, parameters, engine)
            if abs(reprice() - panel["exact"]).max() < ACCURACY:
                found[f"{method} {setting}"] = reprice
                break
    name = list(found)[np.argmin(times_in_turn(list(found.values()), 3))]
    print(f"QuantLib's fastest engine is {name}")
    return found[name]


def pyfeng_pass(
    panel: pd.DataFrame, parameters: np.ndarray, terms: int
) -> Callable[[], np.ndarray]:
    """The same by pyfeng's COS method, which takes the strikes of a date and expiry at once."""
    import pyfeng

    kappa, kappa_theta, sigma, rho = parameters
    chains = []
    for (_, maturity), chain in panel.groupby(["date", "maturity"]):
        model = pyfeng.HestonCos(chain["v"].iloc[0], sigma, rho, kappa, kappa_theta / kappa)
        model.n_cos, k = terms, chain["k"].to_numpy()
        chains.append(partial(model.price, np.exp(k), 1.0, maturity, np.where(k >= 0, 1, -1)))
    return lambda: np.hstack([price() for price in chains])


def main() -> None:
    warnings.simplefilter("ignore", zoo.FitWarning)
    data = option_panel()
    model = zoo.heston(data, errors="vega")
    idata = zoo.fit(model, 100, 2, random_seed=1, tune=100, progressbar=False)
    panel, parameters = posterior_panel(data, idata)
    print(f"{len(panel):,} quotes at the posterior mean; errors are in units of the forward")
    passes = {
        "svzoo, with derivatives": our_pass(panel, parameters, TOLERANCE),
        "zoo.pricing.heston": public_pass(panel, parameters),
        "QuantLib": fastest_quantlib(panel, parameters),
        # It does not reach the accuracy, so here are its default and a much finer setting.
        **{f"pyfeng, {n} terms": pyfeng_pass(panel, parameters, n) for n in (160, 1024)},
    }
    times = times_in_turn(list(passes.values()), 5)
    peer = times[list(passes).index("QuantLib")]
    for (name, reprice), seconds in zip(passes.items(), times, strict=True):
        error = abs(reprice() - panel["exact"]).max()
        print(
            f"{name:<24}{1e3 * seconds:8.2f} ms, {peer / seconds:6.2f} times as fast as QuantLib; "
            f"error {error:.0e}"
        )
    for name, reprice in extended_passes(panel, parameters).items():
        seconds, unit = times_in_turn([reprice, passes["svzoo, with derivatives"]], 5)
        print(f"{name}, with derivatives: {seconds / unit:.1f} times as long as Heston's")
