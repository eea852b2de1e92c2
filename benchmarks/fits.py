"""Whole runs of `svzoo fit` on its defaults, each in a new process with warm caches.

SVZOO_BENCH_CASE keeps only the cases whose names contain it.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import zoo
from benchmarks.common import chosen, market_file


def run(*command: str) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak gigabytes of a Python process."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    unit = 1 if sys.platform == "darwin" else 1024
    return (
        time.perf_counter() - began,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss * unit / 1e9,
    )


def cases() -> dict[str, list[str]]:
    """Arguments of `svzoo fit` by name."""
    found = {name: ["heston", "--example", name] for name in ("simulated", "sp500")}
    for name, flag, file, start, end in [
        ("TAIEX options 2018", "--quotes", "txo_2018_2019.csv.gz", "2018", "2018"),
        ("TAIEX options 2003", "--quotes", "txo_2002_2003.csv.gz", "2003", "2003"),
        ("TAIEX returns 2001-2003", "--prices", "taiex_2000_2020.csv", "2001", "2003"),
    ]:
        if path := market_file(file):
            found[name] = ["heston", flag, str(path), "--start", start, "--end", end]
    if path := market_file("txo_2018_2019.csv.gz"):
        daily, weekly = (
            ["--quotes", str(path), "--end", "2018"],
            ["--quotes", str(path), "--every", "W-WED"],
        )
        found |= {
            "2018, exact": ["heston", *daily, "--transition", "exact"],
            "2018, persistent errors": ["heston", *daily, "--persistent"],
            "2018, SVJ": ["svj", *daily],
            "2018, log-linear": ["loglinear", *daily],
            "2018, CEV": ["cev", *daily],
            "weekly 2018-2019": ["heston", *weekly],
            "weekly 2018-2019, exact": ["heston", *weekly, "--transition", "exact"],
        }
    return found


def main() -> None:
    seconds, _, memory = run("-c", "import pymc, nutpie")
    print(f"Importing PyMC and nutpie takes {seconds:.1f} s and {memory:.2f} GB")
    print(
        "case | wall s | over import | CPU s | GB | R-hat | ESS | divergences | "
        "gradients per ESS | with warm-up"
    )
    for name, arguments in chosen(cases()).items():
        with tempfile.TemporaryDirectory() as folder:
            command = [
                "-m",
                "zoo.cli",
                "fit",
                *arguments,
                "--seed",
                "1",
                "--force",
                "--out",
                folder,
            ]
            run(*command, "--draws", "10", "--tune", "10", "--chains", "1")  # fills the caches
            wall, cpu, memory = run(*command)
            idata = zoo.load(Path(folder) / "posterior.nc")
        found, statistics = zoo.diagnose(idata), idata["sample_stats"]
        kept = int(statistics["n_steps"].sum())
        print(
            f"{name} | {wall:.0f} | {wall / seconds:.0f} | {cpu:.0f} | {memory:.2f} | "
            f"{found.r_hat:.3f} | {found.ess:.0f} | {found.divergences} | "
            f"{kept / found.ess:.1f} | "
            f"{(kept + statistics.attrs['warmup_gradients']) / found.ess:.1f}",
            flush=True,
        )
        table = zoo.summary(idata).filter(["sigma", "rho", "kappa_q", "error_ar"], axis=0)
        figures = [f"{x} {row['mean']:.3f} ± {row['sd']:.3f}" for x, row in table.iterrows()]
        print("   ", *figures, *(f"{x} {y:.2g}" for x, y in found.measures.items()), sep="  ")
