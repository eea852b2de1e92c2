"""Simulation-based calibration of each model, with and without quotes, and of a planted error.

SVZOO_BENCH_CASE keeps only the cases whose names contain it.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import zoo
from benchmarks.common import chosen, with_spreads

DAYS, REPLICATIONS = 30, 200
DRAWS_WITH_QUOTES = 200  # the default chain is too short to take surrogate prices


def lognormal(mu: float, sigma: float) -> zoo.Prior:
    return zoo.Prior("LogNormal", mu=mu, sigma=sigma)


# Markets like an index's. The default priors also allow ones whose options have no time value.
COMMON = {
    "kappa": lognormal(1.4, 0.5),
    "theta": lognormal(-3.0, 0.4),
    "rho": zoo.Prior("Uniform", lower=-0.9, upper=0.3),
    "error_scale": lognormal(-4.6, 0.5),
}
PREMIUM = zoo.Prior("Normal", mu=0, sigma=1)
HESTON = COMMON | {"sigma": lognormal(-0.8, 0.3), "lam": PREMIUM}
LOGLINEAR = COMMON | {"sigma": lognormal(0.7, 0.3), "lam0": PREMIUM, "lam1": PREMIUM}
CEV = HESTON | {"sigma": lognormal(0, 0.3), "gamma": lognormal(-0.3, 0.15)}
SVJ = HESTON | {
    "intensity": lognormal(4.5, 0.5),
    "jump_mean": zoo.Prior("Normal", mu=-0.02, sigma=0.02),
    "jump_sd": lognormal(-3.2, 0.3),
    "lam_jump": zoo.Prior("Normal", mu=0, sigma=0.02),
    "lam_intensity": zoo.Prior("Normal", mu=0, sigma=0.3),
}
SVCJ = SVJ | {
    "intensity": lognormal(1.8, 0.4),
    "variance_jump": lognormal(-3.2, 0.3),
    "jump_slope": zoo.Prior("Normal", mu=-0.2, sigma=0.2),
    "lam_variance_jump": zoo.Prior("Normal", mu=0, sigma=0.2),
}
FAST = HESTON | {"kappa": lognormal(2.3, 0.4), "theta": lognormal(-3.7, 0.4)}
SLOW = FAST | {"kappa": lognormal(0.5, 0.5), "sigma": lognormal(-1.6, 0.3)}
TWO_FACTORS = {"error_scale": lognormal(-5.3, 0.5)} | {
    f"{name}_{factor}": prior
    for factor, priors in {"fast": FAST, "slow": SLOW}.items()
    for name, prior in priors.items()
    if name != "error_scale"
}
MODELS = {
    "Heston, matched": partial(zoo.heston, priors=HESTON),
    "Heston, far from Feller": partial(zoo.heston, priors=HESTON | {"sigma": lognormal(0, 0.2)}),
    "Heston, Euler": partial(zoo.heston, priors=HESTON, transition="euler"),
    "Heston, exact": partial(zoo.heston, priors=HESTON, transition="exact"),
    "Log-linear": partial(zoo.loglinear, priors=LOGLINEAR),
    "CEV": partial(zoo.stochastic_volatility, volatility=zoo.laws.CEV, priors=CEV),
    "SVJ": partial(zoo.svj, priors=SVJ),
}
# These are run with quotes only.
NARROW = zoo.Prior("Normal", mu=0, sigma=0.2)
EXTRAS = {"lam_sigma": NARROW, "lam_rho": NARROW, "equity_premium": "free"}
SURFACE = {
    "error_field": lognormal(-4.2, 0.4),
    "error_scale": lognormal(-7, 0.5),
    "error_df": lognormal(2.3, 0.3),
}
FOR_MARKETS = {
    "Heston, surface errors": partial(zoo.heston, priors=HESTON | SURFACE),
    "SVCJ": partial(zoo.svcj, priors=SVCJ),
    "Two factors": partial(zoo.two_factor, priors=TWO_FACTORS),
    "SVJ, every extra": partial(
        zoo.svj, priors=SVJ | EXTRAS | {"base_intensity": lognormal(0, 0.5)}
    ),
}


def cases() -> dict[str, partial]:
    """Calls of `zoo.calibrate` by name."""
    truth = {"mu": 0, "kappa": 4, "theta": 0.05, "sigma": 0.3, "rho": -0.5, "lam": 0}
    panel = zoo.simulate(
        "heston", truth | {"error_scale": 0.001}, DAYS, deltas=(0.3, 0.5, 0.7), random_seed=1
    )
    weekly = panel.quotes[panel.quotes["date"].isin(panel.prices.index[::5])]
    returns = zoo.read_market(panel.prices)
    quoted = replace(panel, quotes=weekly.reset_index(drop=True))
    found = {}
    for name, model in MODELS.items():
        calibrate = partial(zoo.calibrate, partial(model, errors="vega"))
        found[f"{name}, returns alone"] = partial(calibrate, returns)
        found[f"{name}, with quotes"] = partial(calibrate, quoted, draws=DRAWS_WITH_QUOTES)
    for name, model in FOR_MARKETS.items():
        data, errors = (with_spreads(panel), "surface") if "surface" in name else (quoted, "vega")
        model = partial(model, errors=errors)
        found[name] = partial(zoo.calibrate, model, data, draws=DRAWS_WITH_QUOTES)
    right = MODELS["Heston, matched"]
    found["Planted: a day taken as 1/365"] = partial(
        zoo.calibrate, partial(right, dt=1 / 365), returns, simulator=right
    )
    return found


def main() -> None:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, call in chosen(cases()).items():
            began = time.perf_counter()
            result = call(REPLICATIONS, pool, random_seed=1, progressbar=False)
            print(f"{name} ({time.perf_counter() - began:.0f} s)\n{result}")
            print(f"{result.runs['stand_in'].sum()} used surrogate prices.\n", flush=True)
