"""From a new process to the start of sampling, with warm caches and new data."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import option_panel

PEER = "import sys, pymc; print('Sampling', file=sys.stderr)"
SCRIPT = "import sys, zoo; zoo.fit(zoo.heston(zoo.read_market(*sys.argv[1:]).select()))"
REPEATS = 3


def until_sampling(*arguments: str) -> float:
    """Seconds until a Python process says that it is sampling."""
    began = time.perf_counter()
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, *arguments], text=True, **pipes) as process:
        started = any(line.startswith("Sampling") for line in process.stderr)
        seconds = time.perf_counter() - began
        process.kill()
    if not started:
        raise RuntimeError(f"{arguments} never began to sample")
    return seconds


def main() -> None:
    data, times = option_panel(), {"import pymc": [], "svzoo fit": [], "A script": []}
    with tempfile.TemporaryDirectory() as folder:
        prices, quotes = (str(Path(folder, name)) for name in ("prices.csv", "quotes.csv"))
        files = "--prices", prices, "--quotes", quotes, "--out", folder
        # The first round fills the caches, and each later one has other dates.
        for skipped in range(REPEATS + 1):
            part = data.select(data.prices.index[skipped])
            part.prices.to_csv(prices)
            part.quotes.to_csv(quotes, index=False)
            times["import pymc"].append(until_sampling("-c", PEER))
            times["svzoo fit"].append(until_sampling("-m", "zoo.cli", "fit", "heston", *files))
            times["A script"].append(until_sampling("-c", SCRIPT, prices, quotes))
    least = {name: min(each[1:]) for name, each in times.items()}
    for name, seconds in least.items():
        print(f"{name:<12}{seconds:5.1f} s, {seconds / least['import pymc']:.1f} times the import")
