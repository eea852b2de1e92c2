"""Heston's model and the market preset: fitted to one window, each predicts the next day by day.

SVZOO_BENCH_CASE keeps only the cases whose names contain it.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import zoo
from benchmarks.common import chosen, market_file

# The file, and the first date, the fit's last and the last that is predicted. A share stands for
# the date so far through the file.
CASES = {
    "TAIEX, first half of 2018": ("txo_2018_2019", "2018-01", "2018-06", "2018-12"),
    "TAIEX, second half of 2018": ("txo_2018_2019", "2018-07", "2018-12", "2019-06"),
    "TAIEX, first half of 2019": ("txo_2018_2019", "2019-01", "2019-06", "2019-12"),
    "TAIEX, first half of 2003": ("txo_2002_2003", "2003-01", "2003-06", "2003-12"),
    "TAIEX, early 2020": ("txo_2020q1", None, 0.5, None),
    "S&P 500, spring of 2019": ("spx_2019", None, 0.5, None),
    "All of the TAIEX's first quarter of 2020": ("txo_2020q1", None, None, None),
    "All of the S&P 500's file": ("spx_2019", None, None, None),
}


def yesterdays_smile(quotes: pd.DataFrame) -> pd.Series:
    """The last quoted date's volatility at each quote's strike and expiry, or NaN."""
    dates, chains = quotes["date"].unique(), dict(list(quotes.groupby(["date", "expiry"])))
    before, found = dict(zip(dates[1:], dates, strict=False)), pd.Series(np.nan, quotes.index)
    for (date, expiry), chain in chains.items():
        if (last := chains.get((before.get(date), expiry))) is not None:
            found[chain.index] = np.interp(chain["strike"], last["strike"], last["implied_vol"])
    return found


def scores(idata: xr.DataTree, data: zoo.MarketData) -> dict[str, float]:
    """Errors in volatility points, on the quotes that yesterday's smile can price; and coverage."""
    table = zoo.predict(idata, data)
    vols = {
        "rmse": table["vol_median"],
        "yesterday": yesterdays_smile(data.quotes).to_numpy()[-len(table) :],
    }
    errors = pd.DataFrame(vols).sub(table["implied_vol"], axis=0).dropna(subset="yesterday")
    found = (100 * np.sqrt((errors**2).mean(skipna=False))).to_dict()
    found["ratio"] = found["rmse"] / found["yesterday"]
    coverage = zoo.analysis.coverage(table)
    return found | {f"cover {level}": coverage[f"predictive {level}%"] for level in (50, 95)}


def timed_fit(
    build: Callable[[zoo.MarketData], pm.Model], data: zoo.MarketData
) -> tuple[xr.DataTree, float]:
    """A fit on its defaults, and its CPU seconds."""
    began = time.process_time()
    idata = zoo.fit(build(data), random_seed=1, progressbar=False)
    return idata, time.process_time() - began


def preset(data: zoo.MarketData) -> pm.Model:
    return zoo.svj(data, preset="market")


def with_a_missing_factor(seed: int, size: int = 126) -> zoo.MarketData:
    """Heston's market, plus a slow variance without leverage, whose mean adds to the options'."""
    law = {"mu": 0.05, "kappa": 8, "theta": 0.02, "sigma": 0.5, "rho": -0.7, "lam": -1}
    data = zoo.simulate(
        "heston", law | {"error_scale": 0.002}, size, days=(20, 50, 100), random_seed=seed
    )
    rng, speed, level, dt = np.random.default_rng([seed, 1]), 1.0, 0.015, 1 / 252
    slow = [level]
    for shock in rng.normal(size=size - 1):
        slow.append(
            abs(slow[-1] + speed * (level - slow[-1]) * dt + 0.15 * np.sqrt(slow[-1] * dt) * shock)
        )
    second = pd.Series(slow, data.prices.index)
    growth = np.exp(np.cumsum(np.sqrt(second.shift(fill_value=0) * dt) * rng.normal(size=size)))
    quotes = data.quotes.drop(columns=["maturity", "implied_vol", "delta", "bid", "ask"])
    quotes[["forward", "strike"]] *= growth[quotes["date"]].to_numpy()[:, None]
    maturity = data.quotes["maturity"]
    added = zoo.pricing.average_variance(maturity, second[quotes["date"]].to_numpy(), speed, level)
    vol = np.sqrt(data.quotes["implied_vol"] ** 2 + added)
    terms = quotes["forward"], quotes["strike"], maturity, vol
    quotes["price"] = zoo.pricing.black(*terms, call=quotes["type"] == "call")
    market = zoo.read_market(data.prices * growth, quotes)
    return replace(market, simulated=True, truth={"v": data.truth["v"] + second})


def band_coverage(seed: int) -> float:
    """The share of such a market's spot volatilities that lie in the preset's 90% band."""
    data = with_a_missing_factor(seed)
    model = zoo.svj(data, preset="market")
    band = zoo.analysis.volatility(zoo.fit(model, 250, 2, seed, progressbar=False, retry=False))
    return float(np.sqrt(data.truth["v"]).between(band["lower"], band["upper"]).mean())


def main() -> None:
    warnings.simplefilter("ignore", zoo.FitWarning)
    for name, seeds in chosen({"A missing factor": range(1, 7)}).items():
        shares = np.array([band_coverage(seed) for seed in seeds])
        print(f"{name}: the 90% band covers {shares.mean():.2f}, by market {shares.round(2)}\n")
    if not market_file(""):
        print("This needs SVZOO_MARKET_DATA.")
        return
    for number, (name, (file, start, middle, end)) in enumerate(chosen(CASES).items()):
        market = zoo.read_market(quotes=market_file(f"{file}.csv.gz"))
        whole = market.select(start, end)
        if isinstance(middle, float):
            middle = whole.prices.index[int(middle * len(whole.prices))]
        past = market.select(start, middle)
        for title, build in {"Heston": zoo.heston, "preset": preset}.items():
            if not number:  # fills the caches
                zoo.fit(build(past), 10, 1, 1, tune=10, progressbar=False)
            idata, seconds = timed_fit(build, past)
            found = zoo.diagnose(idata)
            print(
                f"{name}, {title}: {seconds:.0f} CPU s, level {found.measures['level_error']:.4f}"
            )
            if middle:
                print(", ".join(f"{x} {y:.3f}" for x, y in scores(idata, whole).items()))
            print(f"{found._headline()}\nFails: {', '.join(found.misfits)}\n", flush=True)
