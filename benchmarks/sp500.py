"""Heston, Bates and SVCJ on the S&P 500's returns of 1999-2015, for docs/choosing.md.

SVZOO_BENCH_CASE keeps only the cases whose names contain it.
"""

import time
import warnings
from functools import partial

import zoo
from benchmarks.common import chosen
from zoo.models._svcj import Svcj

# As in Dufays et al., the equity premium is in proportion to the variance.
GROWTH = {"mu": 0.0, "equity_premium": "free"}
# SVCJ's defaults, so that both kinds of jump are rare.
RARE = {x.name: x.prior for x in Svcj.parameters if x.name in ("intensity", "jump_sd")}
MODELS = {
    "Heston": partial(zoo.heston, priors=GROWTH),
    "Bates": partial(zoo.svj, priors=GROWTH | RARE, constant_rate=True),
    "SVCJ": partial(zoo.svcj, priors=GROWTH),
}


def main() -> None:
    warnings.simplefilter("ignore", zoo.FitWarning)
    data = zoo.read_market(zoo.example("sp500").prices[:"2015"])
    for name, build in chosen(MODELS).items():
        began = time.process_time()
        idata = zoo.fit(build(data), 400, random_seed=1, tune=200, progressbar=False, retry=False)
        print(f"{name}: {time.process_time() - began:.0f} CPU s")
        print(zoo.summary(idata)[["mean", "sd", "ess_bulk", "r_hat"]].round(4))
        print(zoo.diagnose(idata), end="\n\n", flush=True)
