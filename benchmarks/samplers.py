"""The Metropolis samplers: the papers' beside the last release's, and all beside NUTS."""

import json
import warnings
from statistics import median

import zoo
from benchmarks.common import chosen, market_file
from benchmarks.processes import RELEASE, both_with_empty_caches

HESTON = {"mu": 0.05, "kappa": 4, "theta": 0.04, "sigma": 0.5, "rho": -0.6}
QUOTED = HESTON | {"lam": -1.5, "error_scale": 0.01}
JUMPS = {"intensity": 100, "jump_mean": -0.04, "jump_sd": 0.04, "lam_intensity": 0, "lam_jump": 0}
LOGS = HESTON | {"kappa": 8, "sigma": 3, "lam0": 0, "lam1": 0, "error_scale": 0.01}
PAPERS = {
    "Forbes et al.": ("heston", QUOTED, "euler"),
    "Yang": ("heston", HESTON, "euler"),
    "Lamoureux and Paseka": ("heston", QUOTED, "exact"),
    "Cheng et al.": ("loglinear", LOGS, "euler"),
    "Yoon": ("svj", QUOTED | JUMPS, "euler"),
}
MODELS = {"Heston": zoo.heston, "SVJ": zoo.svj, "Log-linear": zoo.loglinear}
# The first fit compiles. Each seed's two differ only in length, so their fixed costs cancel.
SWEEPS = """
import json, sys, time, warnings, zoo
warnings.simplefilter("ignore")
name, truth, transition, more, seeds = json.loads(sys.argv[1])
data = zoo.simulate(name, truth, 125, deltas=(0.2, 0.5, 0.8), transition="euler", random_seed=1)
model, rates, sizes = getattr(zoo, name)(data, None, transition), [], []

def timed(draws, seed):
    began = time.process_time()
    idata = zoo.fit(model, draws, 1, seed, "paper", tune=more // 10, cores=1, progressbar=False)
    return time.process_time() - began, idata

timed(10, 1)
for seed in seeds:
    short, _ = timed(more // 5, seed)
    long, idata = timed(more // 5 + more, seed)
    rates.append(more / (long - short))
    sizes.append(zoo.diagnose(idata).ess)
print(json.dumps([rates, min(sizes)]))
"""
# The seed decides whether stand-in prices pass their check. The release has none.
_SWEEPS_AND_SEEDS = {"now": (6000, [1, 2, 3]), RELEASE: (600, [1])}


def papers() -> None:
    print(f"paper | sweeps a CPU second | at {RELEASE} | ratio | slowest seed's | least ESS")
    with both_with_empty_caches() as trees:
        for paper, case in chosen(PAPERS).items():
            (rates, ess), ([then], _) = (
                json.loads(trees[name].run("-c", SWEEPS, json.dumps([*case, *sizes])).printed)
                for name, sizes in _SWEEPS_AND_SEEDS.items()
            )
            now = median(rates)
            ratios = f"{now / then:.1f} | {min(rates) / then:.1f}"
            print(f"{paper} | {now:,.0f} | {then:.0f} | {ratios} | {ess:.0f}", flush=True)


def metropolis() -> None:
    if not (quotes := market_file("txo_2018_2019.csv.gz")):
        print("SVZOO_MARKET_DATA is not set, and the rest needs the TAIEX options.")
        return
    data = zoo.read_market(quotes=quotes).select("2018-01", "2018-03")
    print("model | sampler | seconds | R-hat | least ESS | ESS a second")
    for name, build in chosen(MODELS).items():
        for sampler in ("metropolis", "nuts"):
            with warnings.catch_warnings(action="ignore", category=zoo.FitWarning):
                idata = zoo.fit(build(data), 5000, 2, 1, sampler, cores=1, progressbar=False)
            seconds, found = idata["posterior"].attrs["sampling_time"], zoo.diagnose(idata)
            figures = f"{found.r_hat:.3f} | {found.ess:,.0f} | {found.ess / seconds:,.0f}"
            print(f"{name} | {sampler} | {seconds:.0f} | {figures}", flush=True)


def main() -> None:
    papers()
    metropolis()
