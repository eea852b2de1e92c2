"""The Metropolis samplers: the papers' schemes, and the general one beside NUTS."""

import time
import warnings
from statistics import median

import pymc as pm

import zoo
from benchmarks.common import chosen, market_file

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
SWEEPS = 6000
SEEDS = (1, 2, 3)  # a seed decides whether the surrogate prices pass their check


def timed(model: pm.Model, draws: int, seed: int) -> tuple[float, float]:
    """CPU seconds and the least ESS."""
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        idata = zoo.fit(
            model, draws, 1, seed, "paper", tune=SWEEPS // 10, cores=1, progressbar=False
        )
    return time.process_time() - began, zoo.diagnose(idata).ess


def papers() -> None:
    print("paper | sweeps a CPU second | slowest seed's | least ESS")
    for paper, (name, truth, transition) in chosen(PAPERS).items():
        options = {"deltas": (0.2, 0.5, 0.8), "transition": "euler", "random_seed": 1}
        model = getattr(zoo, name)(zoo.simulate(name, truth, 125, **options), None, transition)
        timed(model, 10, 1)  # compiles
        rates, sizes = [], []
        for seed in SEEDS:
            # The two fits differ only in length, so their fixed costs cancel.
            (short, _), (long, ess) = (timed(model, SWEEPS // 5 + x, seed) for x in (0, SWEEPS))
            rates.append(SWEEPS / (long - short))
            sizes.append(ess)
        print(f"{paper} | {median(rates):,.0f} | {min(rates):,.0f} | {min(sizes):.0f}", flush=True)


def metropolis() -> None:
    if not (quotes := market_file("txo_2018_2019.csv.gz")):
        print("SVZOO_MARKET_DATA is not set, and the rest needs the TAIEX options.")
        return
    data = zoo.read_market(quotes=quotes).select("2018-01", "2018-03")
    print("model | sampler | seconds | R-hat | least ESS | ESS a second")
    for name, build in chosen(MODELS).items():
        for sampler in ("metropolis", "nuts"):
            with warnings.catch_warnings(action="ignore", category=zoo.FitWarning):
                model = build(data, errors="vega")
                idata = zoo.fit(model, 5000, 2, 1, sampler, cores=1, progressbar=False)
            seconds, found = idata["posterior"].attrs["sampling_time"], zoo.diagnose(idata)
            figures = f"{found.r_hat:.3f} | {found.ess:,.0f} | {found.ess / seconds:,.0f}"
            print(f"{name} | {sampler} | {seconds:.0f} | {figures}", flush=True)


def main() -> None:
    papers()
    metropolis()
