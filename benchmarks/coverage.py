"""How often the default fit's 90% intervals hold the truth, when the errors are of another kind."""

import warnings

import pandas as pd

import zoo

MARKETS, DAYS = 100, 60
TRUTH = {"mu": 0.05, "kappa": 5, "theta": 0.04, "sigma": 0.5, "rho": -0.7, "lam": -1}
NAMES = ["sigma", "rho", "kappa_q"]


def covered(error_ar: float, seed: int) -> pd.Series:
    truth = TRUTH | {"error_scale": 0.005, "error_ar": error_ar}
    data = zoo.simulate("heston", truth, DAYS, random_seed=seed)
    idata = zoo.fit(zoo.heston(data), 300, 2, seed, tune=150, progressbar=False, retry=False)
    table = zoo.summary(idata).loc[NAMES]
    return table["truth"].between(table["q05"], table["q95"])


def main() -> None:
    warnings.simplefilter("ignore", zoo.FitWarning)
    for error_ar in (0.0, 0.75):
        found = pd.DataFrame([covered(error_ar, seed) for seed in range(MARKETS)])
        print(f"Errors with an autocorrelation of {error_ar}:", found.mean().to_dict(), flush=True)
