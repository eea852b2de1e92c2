"""The model's log density and its changes of variables, against independent versions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import zoo
from tests import oracles
from tests.calculus import jacobian, untransformed_terms
from tests.markets import small_market
from zoo import Errors, Prior
from zoo.backend._evaluate import interpreted
from zoo.equations._priors import Values
from zoo.equations.dynamics._dynamics import Contracts
from zoo.models._heston import Heston

POINT = {
    "mu": 0.1,
    "kappa": 3.0,
    "theta": 0.05,
    "sigma": 0.9,
    "rho": -0.5,
    "lam": -3.5,
    "error_scale": 0.04,
    "error_df": 5.0,
    "intercept": 0.02,
    "slope": 1.03,
    "vix_scale": 0.07,
}


@pytest.mark.parametrize(
    "errors",
    [
        Errors("vega"),
        Errors("vega", student_t=True),
        Errors("log"),
        Errors("log", student_t=True),
        Errors("price"),
        Errors("price", student_t=True, regression=True),
    ],
    ids=str,
)
@pytest.mark.usefixtures("no_laplace")
def test_log_density_against_numpy(errors):
    data = small_market(vix=True)
    v = data.truth["v"] * 1.1
    v.iloc[7] = 0.001  # low enough for the truncation to matter
    terms = untransformed_terms(
        zoo.heston(data, None, "euler", errors), POINT | {"v": v.to_numpy()}
    )

    path = oracles.heston_euler_logp(data.returns, np.full(29, 1 / 252), v.to_numpy(), POINT)
    assert terms["v"] + terms["returns"].sum() == pytest.approx(path, abs=1e-8)
    price = oracles.heston_prices(data.quotes, v, POINT)
    expected = oracles.quote_logp(data.quotes, price, errors, POINT)
    np.testing.assert_allclose(terms["quotes"], expected, rtol=1e-3, atol=1e-4)
    level = oracles.heston_vix(v[data.vix.index].to_numpy(), POINT)
    np.testing.assert_allclose(terms["vix"], stats.lognorm.logpdf(data.vix, 0.07, scale=level))
    assert terms["kappa"] == pytest.approx(stats.lognorm.logpdf(3, 1, scale=np.exp(1.4)))
    assert terms["rho"] == pytest.approx(np.log(0.5))
    assert terms["lam"] == pytest.approx(stats.norm.logpdf(-3.5, 0, 5))


@pytest.mark.parametrize("lam", [-3.0, -3.0 + 1e-7, -2.99, -2.98, 30.0])
def test_the_vix_as_mean_reversion_passes_through_zero(lam):
    point, v = POINT | {"lam": lam}, np.array([0.01, 0.2])
    p = Values(**{name: pt.constant(x, dtype="float64") for name, x in point.items()})
    month = Contracts(None, pt.constant([30 / 365]), None, None)
    average = Heston().average_variance(pt.constant(v), month, p)
    np.testing.assert_allclose(
        interpreted([], [average])()[0], oracles.heston_vix(v, point) ** 2, rtol=1e-10
    )


@pytest.mark.usefixtures("no_laplace")
def test_irregular_dates_and_a_given_time_step():
    dates = pd.to_datetime(["2020-01-03", "2020-01-10", "2020-01-24", "2020-01-31"])
    data, v = zoo.read_market(pd.Series([100, 102, 99, 100.5], dates)), np.array([4, 5, 3, 4]) / 100
    for dt, steps in [(None, np.array([7, 14, 7]) / 365), (0.02, [0.02] * 3)]:
        terms = untransformed_terms(zoo.heston(data, dt=dt), POINT | {"v": v})
        expected = oracles.heston_matched_logp(data.returns, np.array(steps), v, POINT)
        assert terms["v"] + terms["returns"].sum() == pytest.approx(expected)


BOUNDED = {
    "mu": Prior("Uniform", lower=-0.3, upper=0.2),
    "kappa": Prior("Normal", mu=3, sigma=3),
    "theta": Prior("Uniform", lower=0.01, upper=0.06),
    "sigma": Prior("Beta", alpha=2, beta=2),
    "rho": Prior("TruncatedNormal", mu=0, sigma=1, lower=-3, upper=0),
    "lam": Prior("TruncatedNormal", mu=0, sigma=2, upper=0),
}


@pytest.fixture(
    scope="module",
    params=[{}, pytest.param(BOUNDED, marks=pytest.mark.slow)],
    ids=["default", "bounded"],
)
def flat(request):
    """A small model's functions of one vector, and a point away from the centre."""
    model = zoo.heston(small_market(vix=True, size=8), priors=request.param)
    values, logp = model.value_vars, model.logp()
    outputs = {
        "logp": logp,
        "jacobian": logp - model.logp(jacobian=False),
        "gradient": pt.concatenate([x.ravel() for x in pt.grad(logp, values)]),
        "natural": pt.concatenate([x.ravel() for x in model.replace_rvs_by_values(model.free_RVs)]),
    }

    def function(output):
        call = interpreted(values, [output])
        return lambda x: call(*x[:-8], x[-8:])[0]

    point = np.random.default_rng(9).normal(size=len(values) + 7)
    return model, {name: function(output) for name, output in outputs.items()}, point


def test_the_transforms_log_jacobian(flat):
    _, f, point = flat
    expected = np.linalg.slogdet(jacobian(f["natural"], point))[1]
    assert f["jacobian"](point) == pytest.approx(expected, abs=1e-6)


def test_the_gradient_of_the_transformed_density(flat):
    _, f, point = flat
    np.testing.assert_allclose(f["gradient"](point), jacobian(f["logp"], point, 1e-4), atol=2e-3)


def test_start_values_pass_through_the_transforms(flat):
    model, f, point = flat
    natural = f["natural"](point)
    names = [rv.name for rv in model.free_RVs]
    starts = dict(zip(names, [*natural[:-8], natural[-8:]], strict=True))
    found = pm.initial_point.make_initial_point_fn(model=model, overrides=starts)(0)
    np.testing.assert_allclose(np.hstack(list(found.values())), point, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "prior", "low", "high"),
    [
        ("rho", Prior("Normal", mu=0.3, sigma=0.8), -1, 1),
        ("kappa", Prior("Laplace", mu=1, b=2), 0, 80),
        ("sigma", Prior("Uniform", lower=-1, upper=2), 0, 2),
        ("rho", Prior("TruncatedNormal", mu=0, sigma=1, lower=-3, upper=0), -1, 0),
    ],
)
def test_a_prior_wider_than_the_domain_is_normalised(name, prior, low, high):
    model, x = zoo.heston(small_market(quotes=False, size=8), priors={name: prior}), pt.dscalar()
    logp = interpreted([x], [pm.logp(model[name], x, warn_rvs=False)])
    assert integrate.quad(lambda x: np.exp(logp(x)[0]), low, high)[0] == pytest.approx(1, abs=1e-6)
    assert logp(low - 0.01)[0] == -np.inf


def test_a_proposal_that_cannot_be_priced_has_no_probability():
    data = small_market(size=8)
    point = POINT | {"v": np.full(8, 1e-12), "theta": 1e-12, "sigma": 50.0}
    assert untransformed_terms(zoo.heston(data, errors="vega"), point)["quotes"].sum() == -np.inf
