"""Models written from the public blocks."""

import pymc as pm

from zoo import blocks, ops


def heston(data, errors="vega", **options):
    """`zoo.heston` with its default priors, in the coordinates that options identify."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0.05, 0.25)
        kappa = pm.LogNormal("kappa", 1.4, 1)
        level = pm.LogNormal("level", -3.2 + pm.math.log(kappa), 1.25)
        sigma = pm.LogNormal("sigma", -0.7, 1)
        rho = pm.Uniform("rho", -1, 1)
        kappa_q = pm.Normal("kappa_q", kappa, 5)
        scale = pm.LogNormal("error_scale", -4.6, 1.5)
        theta = pm.Deterministic("theta", level / kappa)
        pm.Deterministic("lam", kappa_q - kappa)
        spread = pm.math.log(1 + sigma**2 / (2 * level))
        v = blocks.variance_path(
            data,
            drift=lambda v: level - kappa * v,
            diffusion=lambda v: sigma * pm.math.sqrt(v),
            start=(pm.math.log(theta) - spread / 2, pm.math.sqrt(spread)),
        )
        blocks.returns(v, mu, rho)
        law = {"kappa": kappa_q, "theta": level / kappa_q, "sigma": sigma, "rho": rho}
        price = ops.heston(**blocks.contracts(data, v), **law)
        blocks.quotes(data, price, errors, error_scale=scale, **options)
    return model
