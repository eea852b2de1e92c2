"""Volatility laws for `zoo.stochastic_volatility`. Each is written as a user would write it."""

from zoo.equations import Prior
from zoo.models import Volatility

__all__ = ["CEV", "GARCH", "THREE_HALVES"]

_MEAN_REVERTING = {
    "kappa": Prior("LogNormal", mu=1.4, sigma=1),
    "theta": Prior("LogNormal", mu=-3.2, sigma=1.25),
    "lam": Prior("Normal", mu=0, sigma=5),
}

CEV = Volatility(
    name="CEV model",
    priors={
        **_MEAN_REVERTING,
        "sigma": Prior("LogNormal", mu=0.7, sigma=1.25),
        "gamma": Prior("LogNormal", mu=-0.1, sigma=0.35),
    },
    drift=lambda v, p: p.kappa * (p.theta - v),
    diffusion=lambda v, p: p.sigma * v**p.gamma,
    premium=lambda v, p: p.lam * v,
)

GARCH = Volatility(
    name="GARCH diffusion",
    priors={**_MEAN_REVERTING, "sigma": Prior("LogNormal", mu=1, sigma=0.7)},
    drift=lambda v, p: p.kappa * (p.theta - v),
    diffusion=lambda v, p: p.sigma * v,
    premium=lambda v, p: p.lam * v,
)

THREE_HALVES = Volatility(
    name="3/2 model",
    priors={
        "kappa": Prior("LogNormal", mu=4, sigma=1.25),
        "theta": Prior("LogNormal", mu=-2.8, sigma=1.25),
        "sigma": Prior("LogNormal", mu=2.5, sigma=0.8),
        "lam": Prior("Normal", mu=0, sigma=100),
    },
    drift=lambda v, p: p.kappa * v * (p.theta - v),
    diffusion=lambda v, p: p.sigma * v**1.5,
    premium=lambda v, p: p.lam * v**2,
)
