"""Yang's (2004) study on the TAIEX: the cost of its 86 refits, and Tables 3 to 5."""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import pandas as pd

import zoo
from benchmarks.common import market_file

PERIODS = {
    "2001": ("2001", "2001"),
    "2002": ("2002", "2002"),
    "2003": ("2003", "2003"),
    "2001-2003": ("2001", "2003"),
}
ONE_FIT = """import sys, zoo
data = zoo.read_market(sys.argv[1]).select("2002-08-29", "2003-09-01")
zoo.fit(zoo.heston(data), 750, 2, 1, tune=150, progressbar=False)"""


def fit_in_a_new_process(path: os.PathLike[str], caches: str) -> float:
    """CPU seconds for one window, with the settings of `zoo.rolling`."""
    environment = os.environ | {"NUMBA_CACHE_DIR": caches}
    environment["PYTENSOR_FLAGS"] = f"base_compiledir={caches}"
    before = sum(os.times()[2:4])
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", ONE_FIT, path], env=environment, check=True
    )
    return sum(os.times()[2:4]) - before


def refits(index: zoo.MarketData, path: os.PathLike[str]) -> pd.DataFrame:
    began = time.process_time()
    data = index.select(end="2004-01-02")
    table = zoo.rolling(zoo.heston, data, 250, start="2003-09-02", random_seed=1, progressbar=False)
    seconds = time.process_time() - began
    print(f"{len(table)} refits: {seconds:.0f} CPU s; {table['status'].value_counts().to_dict()}")
    print(f"R-hat at most {table['r_hat'].max():.3f}, ESS at least {table['ess'].min():.0f}")
    with tempfile.TemporaryDirectory() as caches:
        for state in ("empty", "warm"):
            one = fit_in_a_new_process(path, caches)
            print(
                f"One fit in a new process, {state} caches: {one:.0f} s, ratio {seconds / one:.1f}"
            )
    return table


def table_3(index: zoo.MarketData) -> pd.DataFrame:
    rows = {}
    for name, (start, end) in (PERIODS | {"2003, Sep-Dec": ("2003-09", "2003")}).items():
        x = 100 * index.returns.loc[start:end]
        rows[name] = [252 * x.mean(), 252**0.5 * x.std(), x.skew(), x.kurt(), x.min(), x.max()]
    return pd.DataFrame(rows, ["mean", "volatility", "skewness", "excess kurtosis", "min", "max"]).T


def table_4(index: zoo.MarketData, preset: str | None) -> pd.DataFrame:
    columns = {}
    for name, period in PERIODS.items():
        model = zoo.heston(index.select(*period), preset=preset)
        idata = zoo.fit(model, 750, 2, 1, tune=200, progressbar=False)
        draws, found = zoo.analysis.daily_percent(idata), zoo.diagnose(idata)
        draws["mu"] = draws["mu"] - draws["v"].mean("date") / 200  # the paper's is of the log price
        columns[name] = {
            x: f"{draws[x].mean():.3f} ({draws[x].std():.3f})"
            for x in ("mu", "theta", "kappa", "sigma", "rho")
        } | {"checks": f"{found.r_hat:.3f} {found.ess:.0f} {found.divergences}"}
    return pd.DataFrame(columns)


def table_5(estimates: pd.DataFrame) -> None:
    data = zoo.read_market(quotes=market_file("txo_2002_2003.csv.gz"))
    data = data.select("2003-09", "2003", (7, 120), None, delta=None, max_spread=None, otm=None)
    for forwards in ("same_day", "previous"):
        options = {"premia": (0, 0.1, -0.1), "nearest_calls": True, "forwards": forwards}
        print(zoo.analysis.two_step(estimates, data, **options))


def main() -> None:
    if not (path := market_file("taiex_2000_2020.csv")):
        print("This needs SVZOO_MARKET_DATA.")
        return
    warnings.simplefilter("ignore", zoo.FitWarning)
    index = zoo.read_market(path)
    print(table_3(index).round(2).to_string())
    table_5(refits(index, path))
    for preset in (None, "yang"):
        print(f"preset={preset}\n{table_4(index, preset).to_string()}")
