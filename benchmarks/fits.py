"""Whole runs of `svzoo fit`, each in a new process with warm caches.

They have independent errors, which compare the dynamics alone, unless their name says "default".

SVZOO_BENCH_CASE keeps only the cases whose names contain it, and the first.
"""

import tempfile
from pathlib import Path

import zoo
from benchmarks.common import chosen, market_file
from benchmarks.processes import run_python

COMMAND = "-m", "zoo.cli", "fit"
BRIEF = "--draws", "10", "--tune", "10", "--chains", "1"
# The command takes no law of a user's, so one takes the place of CEV.
OWN_LAW = """
import sys, zoo.laws, zoo.cli, tests.models.laws
zoo.laws.CEV = tests.models.laws.QUADRATIC
sys.exit(zoo.cli.main(["fit", "cev", *sys.argv[1:]]))
"""


def cases() -> dict[str, list[str]]:
    """Python's arguments by name."""
    simulated = {"The simulated panel": [*COMMAND, "heston", "--example", "simulated"]}
    if not market_file(""):
        return simulated

    def file(name: str) -> str:
        return str(market_file(name).resolve())

    options = "--quotes", file("txo_2018_2019.csv.gz")
    daily, weekly = (*options, "--end", "2018"), (*options, "--every", "W-WED")
    early = "--quotes", file("txo_2002_2003.csv.gz"), "--start", "2003"
    returns = "--prices", file("taiex_2000_2020.csv"), "--start", "2001", "--end", "2003"
    index, crash = (("--quotes", file(f"{name}.csv.gz")) for name in ("spx_2019", "txo_2020q1"))
    chains = *index, "--per-expiry", "100000"
    return {
        "2018, Heston": [*COMMAND, "heston", *daily],
        "2018, Heston, default errors": [*COMMAND, "heston", *daily],
        "2018, law: SVJ": [*COMMAND, "svj", *daily],
        "2018, law: log-linear": [*COMMAND, "loglinear", *daily],
        "2018, law: CEV": [*COMMAND, "cev", *daily],
        "2018, law: quadratic drift": ["-c", OWN_LAW, *daily],
        "2018, larger: SVCJ": [*COMMAND, "svcj", *daily],
        "2018, larger: two factors": [*COMMAND, "two-factor", *daily],
        "2018, exact steps": [*COMMAND, "heston", *daily, "--transition", "exact"],
        "2018, persistent errors": [*COMMAND, "heston", *daily, "--persistent"],
        "2018-2019, weekly": [*COMMAND, "heston", *weekly],
        "2003": [*COMMAND, "heston", *early],
        "S&P 500, every strike": [*COMMAND, "heston", *chains],
        "S&P 500, Heston, for the larger": [*COMMAND, "heston", *index],
        "S&P 500, larger: SVCJ": [*COMMAND, "svcj", *index],
        "S&P 500, larger: two factors": [*COMMAND, "two-factor", *index],
        "2020, Heston, for the larger": [*COMMAND, "heston", *crash],
        "2020, larger: SVCJ": [*COMMAND, "svcj", *crash],
        "Returns of 2001-2003": [*COMMAND, "heston", *returns],
    } | simulated


def main() -> None:
    every = cases()
    print(f"Importing PyMC takes {run_python('-c', 'import pymc').wall:.1f} s")
    print("case | wall s | CPU s | over the first | GB | R-hat | ESS | divergences | gradients")
    first, unit = next(iter(every)), 0.0
    for name, arguments in ({first: every[first]} | chosen(every)).items():
        with tempfile.TemporaryDirectory() as folder:
            errors = () if "default" in name else ("--errors", "vega")
            command = [*arguments, *errors, "--seed", "1", "--force", "--out", folder]
            run_python(*command, *BRIEF)  # fills the caches
            usage = run_python(*command)
            idata = zoo.load(Path(folder) / "posterior.nc")
        found, statistics, unit = zoo.diagnose(idata), idata["sample_stats"], unit or usage.cpu
        gradients = int(statistics["n_steps"].sum()) + statistics.attrs["warmup_gradients"]
        print(
            f"{name} | {usage.wall:.0f} | {usage.cpu:.0f} | {usage.cpu / unit:.1f} | "
            f"{usage.gigabytes:.2f} | {found.r_hat:.3f} | {found.ess:.0f} | {found.divergences} | "
            f"{gradients}"
        )
        if "quotes" in idata["observed_data"]:
            errors = zoo.analysis.pricing_errors(idata)["error"]
            print(f"    RMSE of implied volatility: {100 * (errors**2).mean() ** 0.5:.2f} points")
        print("   ", *(f"{x} {y:.2g}" for x, y in found.measures.items()), *found.notes, flush=True)
