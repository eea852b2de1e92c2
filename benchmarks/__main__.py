"""Run the benchmarks named on the command line, or the usual ones."""

import importlib
import platform
import sys

USUAL = ("pricing", "fits")
OTHERS = ("loglinear", "reading", "gaussian_scheme", "density", "gbs", "samplers", "yang")
NAMES = (*USUAL, *OTHERS, "forecasts", "calibration", "coverage", "markets", "sp500")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from {', '.join(NAMES)}.")
    print(f"{platform.processor() or platform.machine()}, Python {platform.python_version()}")
    for name in sys.argv[1:] or USUAL:
        print(f"\n== {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").main()
