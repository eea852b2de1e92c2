"""The log-linear model as a user would write it, in PyMC and in NumPyro.

Both have svzoo's priors and likelihood. The unknowns are the log variances if `centred`, and
otherwise their shocks. Each function compiles, and returns one that samples.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpyro.infer import MCMC, NUTS, init_to_value

import zoo

type Sampler = Callable[[], tuple[Mapping[str, np.ndarray], int]]
"""Returns the draws as (chain, draw), and the gradients after the warm-up."""


def with_pymc(data: zoo.MarketData, centred: bool, draws: int, tune: int, chains: int) -> Sampler:
    returns, dt = data.returns.to_numpy(), data.dt.to_numpy()
    with pm.Model() as model:
        mu, rho = pm.Normal("mu", 0.05, 0.25), pm.Uniform("rho", -1, 1)
        kappa, sigma = pm.LogNormal("kappa", 1.8, 1), pm.LogNormal("sigma", 1, 0.7)
        level = pt.log(pm.LogNormal("theta", -3.5, 1.5))
        spread, keep, size = sigma / pt.sqrt(2 * kappa), 1 - kappa * dt, sigma * np.sqrt(dt)
        if centred:
            h = pm.Flat("h", initval=_flat_path(data), shape=len(dt) + 1)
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
    compiled = nutpie.compile_pymc_model(model)

    def sample() -> tuple[Mapping[str, np.ndarray], int]:
        options = {"seed": 1, "progress_bar": False, "save_warmup": False}
        trace = nutpie.sample(compiled, draws=draws, tune=tune, chains=chains, **options)
        return trace["posterior"], int(trace["sample_stats"]["n_steps"].sum())

    return sample


def with_numpyro(
    data: zoo.MarketData, centred: bool, draws: int, tune: int, chains: int
) -> Sampler:
    numpyro.enable_x64()
    returns, dt = data.returns.to_numpy(), data.dt.to_numpy()

    def model() -> None:
        mu = numpyro.sample("mu", dist.Normal(0.05, 0.25))
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        kappa = numpyro.sample("kappa", dist.LogNormal(1.8, 1))
        sigma = numpyro.sample("sigma", dist.LogNormal(1, 0.7))
        level = jnp.log(numpyro.sample("theta", dist.LogNormal(-3.5, 1.5)))
        spread, keep, size = sigma / jnp.sqrt(2 * kappa), 1 - kappa * dt, sigma * np.sqrt(dt)
        if centred:
            flat = dist.ImproperUniform(dist.constraints.real, (), (len(dt) + 1,))
            h = numpyro.sample("h", flat)
            shock = (h[1:] - level - keep * (h[:-1] - level)) / size
            steps = -(shock**2).sum() / 2 - jnp.log(size).sum()
            numpyro.factor("path", dist.Normal(level, spread).log_prob(h[0]) + steps)
        else:
            z = numpyro.sample("z", dist.Normal().expand([len(dt) + 1]))
            first, shock = spread * z[0], z[1:]
            _, rest = jax.lax.scan(lambda x, a: (a[0] * x + a[1],) * 2, first, (keep, size * shock))
            h = level + jnp.concatenate([first[None], rest])
        root = jnp.exp(h[:-1] / 2) * np.sqrt(dt)
        mean = mu * dt - root**2 / 2 + rho * root * shock
        numpyro.sample("returns", dist.Normal(mean, root * jnp.sqrt(1 - rho**2)), obs=returns)

    path = _flat_path(data)
    start = {"mu": 0.05, "rho": 0.0, "kappa": 6.0, "sigma": 2.7, "theta": np.exp(path[0])}
    noise = np.random.default_rng(1).uniform(-1, 1, len(path))  # as PyMC jitters
    kernel = NUTS(
        model, init_strategy=init_to_value(values=start | {"h": path + noise, "z": noise})
    )

    def one_chain(key: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
        run = MCMC(kernel, num_warmup=tune, num_samples=draws, progress_bar=False)
        run.run(key, extra_fields=["num_steps"])
        return run.get_samples(), run.get_extra_fields()["num_steps"].sum()

    keys = jax.random.split(jax.random.key(1), chains)
    compiled = jax.jit(one_chain).lower(keys[0]).compile()

    def sample() -> tuple[Mapping[str, np.ndarray], int]:
        runs = [compiled(key) for key in keys]
        found = {name: np.array([each[name] for each, _ in runs]) for name in start}
        return found, sum(int(steps) for _, steps in runs)

    return sample


def _flat_path(data: zoo.MarketData) -> np.ndarray:
    return np.full(len(data.prices), np.log(data.returns.var() / data.dt.mean()))
