"""The log-linear model on returns alone, beside the same model written plainly in PyMC."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

import zoo

NAMES = ["mu", "kappa", "theta", "sigma", "rho"]
DRAWS = 500


def plain(data: zoo.MarketData, centred: bool) -> pm.Model:
    """The same priors and likelihood, with the log variances or their shocks as the unknowns."""
    returns, dt = data.returns.to_numpy(), data.dt.to_numpy()
    with pm.Model() as model:
        mu, rho = pm.Normal("mu", 0.05, 0.25), pm.Uniform("rho", -1, 1)
        kappa, sigma = pm.LogNormal("kappa", 1.8, 1), pm.LogNormal("sigma", 1, 0.7)
        level = pt.log(pm.LogNormal("theta", -3.5, 1.5))
        spread, keep, size = sigma / pt.sqrt(2 * kappa), 1 - kappa * dt, sigma * np.sqrt(dt)
        if centred:
            h = pm.Flat(
                "h",
                initval=np.full(len(dt) + 1, np.log(returns.var() / dt.mean())),
                shape=len(dt) + 1,
            )
            shock = (h[1:] - level - keep * (h[:-1] - level)) / size
            steps = -(shock**2).sum() / 2 - pt.log(size).sum()
            pm.Potential("path", pm.logp(pm.Normal.dist(level, spread), h[0]) + steps)
        else:
            z = pm.Normal("z", shape=len(dt) + 1)
            first, shock = spread * z[0], z[1:]
            rest = pytensor.scan(
                lambda a, e, x: a * x + e, [keep, size * shock], first, return_updates=False
            )
            h = level + pt.concatenate([first[None], rest])
        root = pt.exp(h[:-1] / 2) * np.sqrt(dt)
        mean = mu * dt - root**2 / 2 + rho * root * shock
        pm.Normal("returns", mean, root * pt.sqrt(1 - rho**2), observed=returns)
    return model


def measure(name: str, sample: Callable[[], xr.DataTree]) -> float:
    """Print a run's figures, and return its ESS per CPU second, warm-up included."""
    began = time.process_time()
    idata = sample()
    seconds, table = (
        time.process_time() - began,
        zoo.summary(
            idata.map_over_datasets(lambda x: x.drop_vars(["h", "z"], errors="ignore"))
        ).loc[NAMES],
    )
    ess, gradients = table["ess_bulk"].min(), int(idata["sample_stats"]["n_steps"].sum())
    means = ", ".join(f"{x} {row['mean']:.3g} ± {row['sd']:.2g}" for x, row in table.iterrows())
    print(f"{name:<12} ESS {ess:5.0f} in {seconds:4.0f} s: {ess / seconds:6.2f} a second, ", end="")
    print(f"{gradients / ess:6.0f} gradients each\n{'':<12} {means}", flush=True)
    return ess / seconds


def main() -> None:
    warnings.simplefilter("ignore", zoo.FitWarning)
    series = {
        "EUR/JPY": zoo.example("eurjpy").select("1999", "2002"),
        "S&P 500": zoo.read_market(zoo.example("sp500").prices),
    }
    for title, data in series.items():
        print(f"{title}, {len(data.returns):,} returns; 2 chains of {DRAWS} draws")
        ours = partial(zoo.fit, draws=DRAWS, chains=2, random_seed=1, progressbar=False)
        ours(zoo.loglinear(data), draws=10, tune=10)  # fills the caches
        # Ours is charged for its pilot fit and for loading its code; the peers for sampling alone.
        rate = measure("svzoo", lambda data=data, ours=ours: ours(zoo.loglinear(data)))
        peers = []
        for name, centred in {"centred": True, "non-centred": False}.items():
            compiled = nutpie.compile_pymc_model(plain(data, centred))
            peers.append(
                measure(
                    name,
                    partial(
                        nutpie.sample,
                        compiled,
                        draws=DRAWS,
                        chains=2,
                        seed=1,
                        progress_bar=False,
                        save_warmup=False,
                    ),
                )
            )
        print(f"svzoo has {rate / max(peers):.0f} times the ESS per second of the better peer\n")
