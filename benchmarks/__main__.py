"""Run the benchmarks named on the command line, or all of them."""

import importlib
import platform
import sys

NAMES = ("pricing", "fits", "gaussian_scheme", "loglinear", "density", "gbs", "samplers")
NAMES += ("yang", "forecasts", "reading")

print(f"{platform.processor() or platform.machine()}, Python {platform.python_version()}")
for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}")
    importlib.import_module(f"benchmarks.{name}").main()
