"""Laws of the variance from the literature, written as a user would write them."""

import pymc as pm

from zoo import Prior, Volatility


def lognormal(mu, sigma):
    return Prior("LogNormal", mu=mu, sigma=sigma)


def normal(sigma, mu=0):
    return Prior("Normal", mu=mu, sigma=sigma)


KAPPA, THETA, LAM = lognormal(1, 1), lognormal(-3.5, 1), normal(5)

# The sampler was developed on this law, "two gammas", "nonlinear drift" and those of `zoo.laws`.
QUADRATIC = Volatility(
    {
        "kappa": KAPPA,
        "theta": THETA,
        "pull": Prior("HalfNormal", sigma=50),
        "sigma": lognormal(1, 0.7),
        "lam": LAM,
    },
    drift=lambda v, p: (p.kappa + p.pull * v) * (p.theta - v),
    diffusion=lambda v, p: p.sigma * v**0.9,
    premium=lambda v, p: p.lam * v,
)

LITERATURE = {
    # Christoffersen, Jacobs and Mimouni (2010): a square-root diffusion with a quadratic drift.
    "SQRN": Volatility(
        {"kappa": lognormal(4, 1), "theta": THETA, "sigma": lognormal(-0.7, 1), "lam": normal(100)},
        drift=lambda v, p: p.kappa * v * (p.theta - v),
        diffusion=lambda v, p: p.sigma * v**0.5,
        premium=lambda v, p: p.lam * v**2,
    ),
    # The same paper's law with that drift and a linear diffusion.
    "ONEN": Volatility(
        {"kappa": lognormal(4, 1), "theta": THETA, "sigma": lognormal(1, 0.7), "lam": normal(100)},
        drift=lambda v, p: p.kappa * v * (p.theta - v),
        diffusion=lambda v, p: p.sigma * v,
        premium=lambda v, p: p.lam * v**2,
    ),
    # Jones (2003): two diffusive terms, one of them steep.
    "two gammas": Volatility(
        {
            "alpha": lognormal(-2.3, 1),
            "sigma": lognormal(-1.2, 0.7),
            "steep": lognormal(1.5, 0.7),
            "beta": normal(5, -3),
            "lam": LAM,
        },
        drift=lambda v, p: p.alpha + p.beta * v,
        diffusion=lambda v, p: pm.math.sqrt(p.sigma**2 * v + p.steep**2 * v**2.4),
        premium=lambda v, p: p.lam * v,
    ),
    # Scott (1987): a log variance that reverts to a real mean, with a premium on its shock.
    "exponential OU": Volatility(
        {"kappa": KAPPA, "sigma": lognormal(1, 0.7), "mean": normal(1, -3.5), "lam": normal(2)},
        drift=lambda v, p: v * (p.kappa * (p.mean - pm.math.log(v)) + p.sigma**2 / 2),
        diffusion=lambda v, p: p.sigma * v,
        premium=lambda v, p: p.lam * p.sigma * v,
    ),
    # Langrene, Lee and Zhu (2016): the volatility itself is a GARCH diffusion.
    "inverse gamma": Volatility(
        {"kappa": KAPPA, "level": lognormal(-1.8, 0.5), "sigma": lognormal(0.3, 0.7), "lam": LAM},
        drift=lambda v, p: 2 * p.kappa * (p.level * v**0.5 - v) + p.sigma**2 * v,
        diffusion=lambda v, p: 2 * p.sigma * v,
        premium=lambda v, p: p.lam * v,
    ),
    # Da Fonseca and Martini (2016), with alpha = 1.
    "hypergeometric": Volatility(
        {"b": lognormal(3, 1), "sigma": lognormal(0.3, 0.7), "a": normal(5, 3), "lam": LAM},
        drift=lambda v, p: 2 * v * (p.a - p.b * v**0.5 + p.sigma**2),
        diffusion=lambda v, p: 2 * p.sigma * v,
        premium=lambda v, p: p.lam * v,
    ),
    # Ait-Sahalia's (1996) drift, as Bakshi, Ju and Ou-Yang (2006) use it for the variance.
    "nonlinear drift": Volatility(
        {
            "repel": lognormal(-8, 1),
            "pull": Prior("HalfNormal", sigma=50),
            "sigma": lognormal(1, 1),
            "gamma": lognormal(-0.1, 0.35),
            "a0": normal(0.2, 0.1),
            "a1": normal(5, -2),
            "lam0": normal(0.1),
            "lam1": LAM,
        },
        drift=lambda v, p: p.repel / v + p.a0 + p.a1 * v - p.pull * v**2,
        diffusion=lambda v, p: p.sigma * v**p.gamma,
        premium=lambda v, p: p.lam0 + p.lam1 * v,
    ),
    # Cheridito, Filipovic and Kimmel (2007): Heston's law with an extended affine premium.
    "extended affine": Volatility(
        {
            "kappa": KAPPA,
            "theta": THETA,
            "sigma": lognormal(-0.7, 1),
            "lam0": normal(0.1),
            "lam1": LAM,
        },
        drift=lambda v, p: p.kappa * (p.theta - v),
        diffusion=lambda v, p: p.sigma * v**0.5,
        premium=lambda v, p: p.lam0 + p.lam1 * v,
    ),
}
