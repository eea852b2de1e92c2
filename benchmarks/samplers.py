"""The Metropolis samplers: the papers' beside the last release's, and all beside NUTS."""

import json
import warnings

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
# The first fit compiles. The other two differ only in length, so their fixed costs cancel.
SWEEPS = """
import json, sys, time, warnings, zoo
warnings.simplefilter("ignore")
name, truth, transition, more = json.loads(sys.argv[1])
data = zoo.simulate(name, truth, 125, deltas=(0.2, 0.5, 0.8), transition="euler", random_seed=1)
model, seconds = getattr(zoo, name)(data, None, transition), []
for draws in (10, more // 5, more // 5 + more):
    began = time.process_time()
    idata = zoo.fit(model, draws, 1, 1, "paper", tune=more // 10, cores=1, progressbar=False)
    seconds.append(time.process_time() - began)
print(json.dumps([more / (seconds[2] - seconds[1]), zoo.diagnose(idata).ess]))
"""
_MORE_SWEEPS = {"now": 6000, RELEASE: 600}


def papers() -> None:
    print(f"paper | sweeps a CPU second | at {RELEASE} | ratio | least ESS")
    with both_with_empty_caches() as trees:
        for paper, case in chosen(PAPERS).items():
            (now, ess), (then, _) = (
                json.loads(trees[name].run("-c", SWEEPS, json.dumps([*case, more])).printed)
                for name, more in _MORE_SWEEPS.items()
            )
            print(f"{paper} | {now:,.0f} | {then:.0f} | {now / then:.1f} | {ess:.0f}", flush=True)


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
