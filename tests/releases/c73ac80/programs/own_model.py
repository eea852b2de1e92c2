"""From docs/blocks.md."""

import pymc as pm

import zoo

data = zoo.example("simulated").select(end="2021-02")
with pm.Model() as model:
    kappa = pm.LogNormal("kappa", 1.4, 1)
    level = pm.LogNormal("level", -3.2 + pm.math.log(kappa), 1.25)  # kappa * theta
    kappa_q = pm.Normal("kappa_q", kappa, 5)  # kappa + lam
    sigma = pm.LogNormal("sigma", -0.7, 1)
    rho = pm.Uniform("rho", -1, 1)
    error_scale = pm.LogNormal("error_scale", -4.6, 1.5)

    v = zoo.blocks.variance_path(data, lambda v: level - kappa * v, lambda v: sigma * v**0.5)
    zoo.blocks.returns(v, mu=0.05, rho=rho)
    terms = zoo.blocks.contracts(data, v)
    price = zoo.ops.heston(**terms, kappa=kappa_q, theta=level / kappa_q, sigma=sigma, rho=rho)
    zoo.blocks.quotes(data, price, error_scale=error_scale)
    idata = pm.sample(200, tune=300, chains=2, random_seed=1)

idata = zoo.attach(idata, model)
parameters = zoo.parameters(idata)
