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
from zoo.transport._identified import Transport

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
    "a real speed": PRIORS | {"kappa": lambda: pm.Normal("kappa", 4, 1)},
    "a real level": PRIORS | {"theta": lambda: pm.Normal("theta", 0.04, 0.005)},
}


def heston(data, priors=PRIORS, premium=lambda p: p.lam, rho=lambda p: p.rho):
    with pm.Model() as model:
        p = Values(**{name: prior() for name, prior in priors.items()})
        v = zoo.blocks.variance_path(
            data, lambda v: p.kappa * (p.theta - v), lambda v: p.sigma * v**0.5
        )
        zoo.blocks.returns(v, p.mu, p.rho)
        kappa = p.kappa + premium(p)
        law = {"kappa": kappa, "theta": p.kappa * p.theta / kappa}
        terms = zoo.blocks.contracts(data, v)
        zoo.blocks.quotes(data, zoo.ops.heston(**terms, **law, sigma=p.sigma, rho=rho(p)))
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
        pm.Uniform("under_data", 0, pm.Data("most", 1.0))
        pm.VonMises("phase", 0, 0.1)
        pm.Normal("several", size=3)
    assert Transport(model).names == ["top"]


def test_the_supports_are_the_priors():
    with pm.Model() as model:
        pm.Uniform("wide", 0, 800)
        pm.Beta("share", 2, 2)
        pm.TruncatedNormal("below", 0, 1, upper=2)
        pm.Pareto("above", 3, 1.5)
    supports = [each.support for each in Transport(model).whitening.free]
    assert supports == [(0, 800), (0, 1), (-np.inf, 2), (1.5, np.inf)]


@pytest.mark.usefixtures("no_laplace")
@pytest.mark.parametrize(
    "formula", [{"premium": lambda p: p.lam * p.rho * p.sigma}, {"rho": lambda p: p.rho * p.share}]
)
def test_a_factor_that_changes_sign_is_no_barrier(formula):
    priors = PRIORS | {"share": lambda: pm.Beta("share", 5, 1)}
    whitening = Transport(heston(small_market(size=8), priors, **formula)).whitening
    typical = {each.parameter.name: each.typical + 0.01 for each in whitening.free}
    at = whitening.coordinates()
    left, right = (at(np.array([*(typical | {"rho": x}).values()]))[0] for x in (-1e-6, 1e-6))
    np.testing.assert_allclose(left, right, atol=1e-4, equal_nan=False)
    slopes = jacobian(lambda x: at(x)[0], np.array([*(typical | {"rho": 1e-3}).values()]))
    assert 0.1 < abs(np.linalg.det(slopes)) < 1e4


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
