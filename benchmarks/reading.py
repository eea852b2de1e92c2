"""Reading and selecting a million quotes beside `pandas.read_csv`, then ten million."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import zoo

TIMED = """import resource, sys, time, pandas, zoo.data
times = []
for _ in range({repeats}):
    began = time.perf_counter()
    {work}
    times.append(time.perf_counter() - began)
print(min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"""
OURS, PEER = "zoo.read_market(quotes=sys.argv[1]).select()", "pandas.read_csv(sys.argv[1])"


def write_panel(path: Path, dates: int) -> None:
    """2,000 quotes a date in cents: ten expiries of a hundred strikes, with a skew."""
    rng, days = (
        np.random.default_rng(1),
        pd.bdate_range("2000-01-03", periods=dates).to_numpy("M8[D]"),
    )
    spots = (3000 * np.exp(rng.normal(0, 0.005, dates).cumsum())).round(2)
    grid = np.meshgrid(
        [9, 16, 23, 30, 60, 90, 120, 180, 270, 360], np.arange(-50, 50), [1, 0], indexing="ij"
    )
    term, step, call = (x.ravel() for x in grid)
    with pa.OSFile(str(path), "wb") as file:
        file.write(b"date,expiry,strike,type,bid,ask,last,volume,spot\n")
        for date, spot in zip(days, spots, strict=True):
            strike, tau = 10 * (spot // 10 + step), term / 365
            vol, growth = 0.25 - 0.2 * np.log(strike / spot), np.exp(0.02 * tau)
            price = zoo.pricing.black(spot * growth, strike, tau, vol, 1 / growth, call == 1)
            half = 0.05 + 0.01 * price
            columns = [np.full(2000, date), date + term, strike, np.where(call, "C", "P")]
            columns += [x.round(2) for x in (np.maximum(price - half, 0), price + half, price)]
            columns += [rng.integers(0, 5000, 2000), np.full(2000, spot)]
            options = pa.csv.WriteOptions(include_header=False, quoting_style="none")
            pa.csv.write_csv(pa.table(columns, list("abcdefghi")), file, options)


def measure(work: str, path: Path, repeats: int) -> tuple[float, float]:
    """Seconds and peak gigabytes, in a new process."""
    code = TIMED.format(work=work, repeats=repeats)
    seconds, peak = subprocess.check_output([sys.executable, "-c", code, path]).split()
    return float(seconds), float(peak) / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_panel(path := Path(folder, "quotes.csv"), 500)
        peer, (seconds, _) = measure(PEER, path, 3)[0], measure(OURS, path, 3)
        print(
            f"A million quotes: {seconds:.2f} s, {seconds / peer:.1f} times read_csv's {peer:.2f} s"
        )
        memory = measure(OURS, path, 1)[1]
        write_panel(path, 5000)
        large = measure(OURS, path, 1)
        print(f"Ten million: {large[0]:.1f} s, {large[0] / seconds:.1f} times as long, and")
        print(f"{large[1]:.2f} GB against {memory:.2f}, {large[1] / memory:.1f} times as much")
