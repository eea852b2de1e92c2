"""From docs/extending.md."""

import zoo

data = zoo.example("simulated").select(end="2021-02")
cev = zoo.Volatility(
    priors={
        "kappa": zoo.Prior("LogNormal", mu=1.4, sigma=1),
        "theta": zoo.Prior("LogNormal", mu=-3.2, sigma=1.25),
        "sigma": zoo.Prior("LogNormal", mu=0.7, sigma=1.25),
        "gamma": zoo.Prior("LogNormal", mu=-0.1, sigma=0.35),
        "lam": zoo.Prior("Normal", mu=0, sigma=5),
    },
    drift=lambda v, p: p.kappa * (p.theta - v),
    diffusion=lambda v, p: p.sigma * v**p.gamma,
    premium=lambda v, p: p.lam * v,
)
idata = zoo.fit(zoo.stochastic_volatility(data, cev), draws=200, chains=2, random_seed=1)
