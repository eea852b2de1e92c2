"""The transport map of a model that a user wrote."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from tests.calculus import jacobian
from tests.markets import small_market
from zoo.backend import flatten, interpreted
from zoo.equations import Values
from zoo.transport._user_parameters import Transport

PRIORS = {
    "mu": lambda: pm.Normal("mu", 0.05, 0.25),
    "kappa": lambda: pm.LogNormal("kappa", 1.4, 1),
    "theta": lambda: pm.LogNormal("theta", -3.2, 1.25),
    "sigma": lambda: pm.LogNormal("sigma", -0.7, 1),
    "rho": lambda: pm.Uniform("rho", -1, 1),
    "lam": lambda: pm.Normal("lam", 0, 5),
}
VARIANTS = {
    "plain": PRIORS,
    "backwards": dict(reversed(PRIORS.items())),
    "bounded": PRIORS | {"theta": lambda: pm.Uniform("theta", 0, 0.5)},
    "a positive premium": PRIORS | {"lam": lambda: pm.HalfNormal("lam", 2)},
    "a real level": PRIORS | {"theta": lambda: pm.Normal("theta", 0.04, 0.005)},
}


def heston(data, priors=PRIORS):
    with pm.Model() as model:
        p = Values(**{name: prior() for name, prior in priors.items()})
        v = zoo.blocks.variance_path(
            data, lambda v: p.kappa * (p.theta - v), lambda v: p.sigma * v**0.5
        )
        zoo.blocks.returns(v, p.mu, p.rho)
        law = {"kappa": p.kappa + p.lam, "theta": p.kappa * p.theta / (p.kappa + p.lam)}
        terms = zoo.blocks.contracts(data, v)
        zoo.blocks.quotes(data, zoo.ops.heston(**terms, **law, sigma=p.sigma, rho=p.rho))
    return model


@pytest.mark.parametrize("name", VARIANTS)
def test_four_coordinates_alone_move_heston_s_prices(name):
    whitening = Transport(heston(small_market(size=8), VARIANTS[name])).whitening
    names = [each.parameter.name for each in whitening.free]
    point = np.array([1.1 * each.typical + 0.01 for each in whitening.free])

    def identified(x):
        p = Values(**dict(zip(names, x, strict=True)))
        return np.array([p.kappa + p.lam, p.kappa * p.theta, p.sigma, p.rho])

    coordinates = whitening.coordinates()
    slopes = jacobian(identified, point) @ np.linalg.inv(
        jacobian(lambda x: coordinates(x)[2], point)
    )
    assert np.sum(np.abs(slopes).max(axis=0) > 1e-5) == 4


@pytest.mark.usefixtures("no_laplace")
@pytest.mark.parametrize("name", VARIANTS)
def test_the_map_keeps_the_density(name):
    model, rng = heston(small_market(size=8), VARIANTS[name]), np.random.default_rng(1)
    transport = Transport(model)
    size = len(transport.names)
    root = 0.3 * np.eye(size) + 0.05 * np.tril(rng.normal(size=(size, size)))
    transport.whitening.set(0.1 * rng.normal(size=size), root)
    values = [model.rvs_to_values[model[x]] for x in transport.names]
    normal = pt.sum([pm.logp(pm.Normal.dist(), x) for x in values])
    at = interpreted(values, transport.pull_back(model, [normal, flatten(values)]))
    z = rng.normal(size=size)
    found, moved = at(*z)
    log_determinant = np.linalg.slogdet(jacobian(lambda x: at(*x)[1], z))[1]
    assert found == pytest.approx(stats.norm.logpdf(moved).sum() + log_determinant, abs=1e-4)


def test_a_bound_that_moves_keeps_its_own_transform():
    with pm.Model() as model:
        top = pm.LogNormal("top", 0, 1)
        pm.Uniform("under", 0, top)
        pm.Normal("several", size=3)
    assert Transport(model).names == ["top"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_heston_by_hand_samples_as_well_as_the_zoo_s(market_dir):
    data = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz").select("2018", "2018")
    fits = [zoo.fit(x(data), random_seed=1, progressbar=False) for x in (heston, zoo.heston)]
    own, built = (x["sample_stats"]["n_steps"].sum() / zoo.diagnose(x).ess for x in fits)
    assert zoo.diagnose(fits[0]).converged
    assert own < 1.5 * built
    own, built = (zoo.summary(x).loc[["sigma", "rho", "error_scale"]] for x in fits)
    assert ((own["mean"] - built["mean"]).abs() < 0.3 * built["sd"]).all()
