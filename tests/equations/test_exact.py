import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from tests.calculus import jacobian, untransformed_terms
from tests.markets import small_market
from zoo import Prior
from zoo.backend._evaluate import interpreted

TRUTH = {"mu": 0.08, "kappa": 8.85, "theta": 0.03, "sigma": 0.6, "rho": -0.7}


@pytest.mark.usefixtures("no_laplace")
def test_the_model_s_density_is_equation_39_on_irregular_dates():
    dates = pd.to_datetime(["2020-01-03", "2020-01-10", "2020-02-28", "2020-03-09"])
    data, v = zoo.read_market(pd.Series([100, 102, 91, 93.5], dates)), np.array([4, 1, 6, 4]) / 100
    terms = untransformed_terms(zoo.heston(data, transition="exact"), TRUTH | {"v": v})
    spread = np.log1p(0.36 / (2 * 8.85 * 0.03))
    first = stats.lognorm.logpdf(v[0], spread**0.5, scale=0.03 * np.exp(-spread / 2))
    steps = zoo.pricing.heston_logpdf(
        data.returns, v[1:], v[:-1], np.array([7, 49, 10]) / 365, **TRUTH
    )
    assert terms["v"] + terms["returns"].sum() == pytest.approx(first + steps.sum())


@pytest.mark.slow
def test_predictive_draws_have_the_exact_moments():
    data = small_market(quotes=False, size=4)
    model = zoo.heston(data, TRUTH, transition="exact", dt=0.25)
    v, returns = pm.draw([model["v"], model["returns"]], 4000, random_seed=1)
    scale = 0.36 * -np.expm1(-8.85 / 4) / (4 * 8.85)
    ranks = stats.ncx2.cdf(
        v[:, 1:] / scale, 4 * 8.85 * 0.03 / 0.36, v[:, :-1] * np.exp(-8.85 / 4) / scale
    )
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 0.01
    assert np.exp(returns).mean() == pytest.approx(np.exp(0.02), abs=0.003)
    assert np.corrcoef(returns.ravel(), v[:, 1:].ravel())[0, 1] < -0.4


@pytest.mark.slow
def test_recovery_from_monthly_data():
    truth = TRUTH | {"lam": 0, "vix_scale": 0.02}
    data = zoo.simulate("heston", truth, 252 * 15, transition="exact", random_seed=1).select(
        every="ME"
    )
    model = zoo.heston(data, {"lam": 0, "vix_scale": 0.02}, transition="exact")
    table = zoo.summary(zoo.fit(model, random_seed=1, progressbar=False)).loc[list(TRUTH)]
    assert ((table["mean"] - table["truth"]).abs() < 3 * table["sd"]).all()
    assert table.loc["sigma", "sd"] < 0.08


@pytest.mark.parametrize(
    ("fixed", "name", "law", "limit"),
    [
        ({}, "sigma", stats.lognorm(1, scale=np.exp(-0.7)), np.sqrt(2 * 8.85 * 0.03)),
        ({"sigma": 0.6}, "theta", stats.lognorm(1.25, scale=np.exp(-3.2)), 0.36 / 17.7),
        ({"sigma": 0.6, "theta": 0.03}, "kappa", stats.lognorm(1, scale=np.exp(1.4)), 6.0),
    ],
)
def test_feller_truncates_one_prior_and_normalises_it(fixed, name, law, limit):
    model = zoo.heston(small_market(quotes=False, size=8), fixed, feller=True)
    point, mass = (
        TRUTH | {"v": np.full(8, 0.04)},
        law.cdf(limit) if name == "sigma" else law.sf(limit),
    )
    assert untransformed_terms(model, point)[name] == pytest.approx(
        law.logpdf(TRUTH[name]) - np.log(mass)
    )
    beyond = limit * (1.01 if name == "sigma" else 0.99)
    assert untransformed_terms(model, point | {name: beyond})[name] == -np.inf
    kappa, theta, sigma = pm.draw(
        [model[x] * 1 for x in ("kappa", "theta", "sigma")], 200, random_seed=2, mode="FAST_COMPILE"
    )
    assert (2 * kappa * theta > sigma**2).all()


@pytest.mark.slow
def test_the_jacobian_with_a_moving_limit_and_vector_parameters():
    errors = zoo.Errors(covariance="full", persistent=True, delta_edges=[0.35, 0.65], day_edges=[])
    model = zoo.heston(small_market(size=8), feller=True, errors=errors)
    natural = pt.concatenate([x.ravel() for x in model.replace_rvs_by_values(model.free_RVs)])
    logp = model.logp()
    gradient = pt.concatenate([x.ravel() for x in pt.grad(logp, model.value_vars)])
    function = interpreted(
        model.value_vars, [natural, logp - model.logp(jacobian=False), logp, gradient]
    )

    def call(x):
        return function(*x[:7], x[7:10], x[10:13], x[13:])

    x = np.random.default_rng(3).normal(size=21) / 2
    assert call(x)[1] == pytest.approx(
        np.linalg.slogdet(jacobian(lambda x: call(x)[0], x))[1], abs=1e-5
    )
    np.testing.assert_allclose(call(x)[3], jacobian(lambda x: call(x)[2], x, 1e-4), atol=5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {"kappa": 1, "theta": 0.04, "sigma": 0.5}, "feller": True}, "violate"),
        (
            {"priors": {"sigma": Prior("Uniform", lower=0.2, upper=1)}, "feller": True},
            "down to zero",
        ),
        ({"transition": "exact", "returns": "student_t"}, "without jumps or transition="),
    ],
)
def test_impossible_requests(arguments, message):
    with pytest.raises(ValueError, match=message):
        zoo.heston(small_market(quotes=False), **arguments)
