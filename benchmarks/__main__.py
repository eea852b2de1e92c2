"""Run the benchmarks named on the command line, or those that have a target."""

import importlib
import platform
import sys

TARGETS = ("pricing", "coordinates", "loglinear", "scaling", "start", "reading")
OTHERS = ("fits", "gaussian_scheme", "density", "gbs", "samplers", "yang", "forecasts")
NAMES = (*TARGETS, *OTHERS, "calibration")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from {', '.join(NAMES)}.")
    print(f"{platform.processor() or platform.machine()}, Python {platform.python_version()}")
    for name in sys.argv[1:] or TARGETS:
        print(f"\n== {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").main()
