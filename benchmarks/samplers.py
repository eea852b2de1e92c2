"""Each paper's own sampler beside NUTS, on a simulated half year with six quotes a day."""

import warnings
from functools import partial

import zoo

HESTON = {"mu": 0.05, "kappa": 4, "theta": 0.04, "sigma": 0.5, "rho": -0.6}
QUOTED = HESTON | {"lam": -1.5, "error_scale": 0.01}
JUMPS = {"intensity": 100, "jump_mean": -0.04, "jump_sd": 0.04, "lam_intensity": 0, "lam_jump": 0}
LOGS = HESTON | {"kappa": 8, "sigma": 3, "lam0": 0, "lam1": 0, "error_scale": 0.01}
CASES = {
    "Forbes et al.": ("heston", QUOTED, partial(zoo.heston, transition="euler")),
    "Yang": ("heston", HESTON, partial(zoo.heston, transition="euler")),
    "Lamoureux and Paseka": ("heston", QUOTED, partial(zoo.heston, transition="exact")),
    "Cheng et al.": ("loglinear", LOGS, partial(zoo.loglinear, transition="euler")),
    "Yoon": ("svj", QUOTED | JUMPS, partial(zoo.svj, transition="euler")),
}


def main() -> None:
    warnings.simplefilter("ignore", zoo.FitWarning)
    print("One chain on one core. Seconds include the warm-up, but not compiling.")
    print("paper | sampler | seconds | least ESS | ESS a second")
    for paper, (name, truth, build) in CASES.items():
        options = {"deltas": (0.2, 0.5, 0.8), "transition": "euler", "random_seed": 1}
        model = build(zoo.simulate(name, truth, 125, **options))
        rates = []
        for sampler, draws in {"nuts": 500, "paper": 1000}.items():
            idata = zoo.fit(model, draws, 1, 1, sampler, tune=300, cores=1, progressbar=False)
            seconds, ess = idata["posterior"].attrs["sampling_time"], zoo.diagnose(idata).ess
            rates.append(ess / seconds)
            print(f"{paper} | {sampler} | {seconds:.0f} | {ess:.0f} | {rates[-1]:.2f}", flush=True)
        print(f"NUTS has {rates[0] / rates[1]:,.0f} times the ESS a second")
