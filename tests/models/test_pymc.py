"""A zoo model is a plain PyMC model."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import zoo
from tests import oracles
from tests.markets import small_market

FIXED = {"mu": 0.1, "kappa": 6.0, "theta": 0.02, "sigma": 0.9, "rho": -0.7}


@pytest.fixture(scope="module")
def model():
    return zoo.heston(small_market(vix=True))


@pytest.fixture(scope="module")
def sampled(model):
    return pm.sample(model=model, random_seed=1, chains=4, progressbar=False)


@pytest.mark.slow
def test_plain_sampling_is_efficient_and_agrees_with_fit(model, sampled):
    ours, theirs = (
        zoo.summary(zoo.fit(model, random_seed=2, progressbar=False)),
        zoo.summary(sampled),
    )
    assert theirs["ess_bulk"].min() > 1000
    assert sampled["sample_stats"]["n_steps"].sum() / theirs["ess_bulk"].min() < 60
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_tail"]) for table in (ours, theirs)))
    for column, allowed in {"q05": 9, "q50": 5, "q95": 12}.items():
        assert ((ours[column] - theirs[column]).abs() < allowed * error).all()


@pytest.mark.slow
def test_log_likelihood_and_posterior_predictive(model, sampled):
    idata = az.thin(sampled, factor=10)
    idata = type(sampled).from_dict({"posterior": idata, "constant_data": sampled["constant_data"]})
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    assert set(idata["log_likelihood"].data_vars) == {"returns", "quotes", "vix"}
    drawn = pm.sample_posterior_predictive(idata, model, random_seed=3, progressbar=False)
    low, high = drawn["posterior_predictive"]["quotes"].quantile([0.05, 0.95], ["chain", "draw"])
    quoted = small_market().quotes["price"].to_numpy()
    assert 0.8 < ((low < quoted) & (quoted < high)).mean() <= 1
    assert ((high - low) / quoted).median() < 0.3


@pytest.mark.slow
def test_prior_predictive_follows_the_euler_law():
    model = pm.do(zoo.heston(small_market(quotes=False), transition="euler"), FIXED)
    drawn = pm.sample_prior_predictive(1000, model, random_seed=4)
    v, returns = drawn["prior"]["v"].values[0], drawn["prior_predictive"]["returns"].values[0]
    before, dt = v[:, :-1], 1 / 252
    mean, sd = before + 6 * (0.02 - before) * dt, 0.9 * np.sqrt(before * dt)
    shock = (v[:, 1:] - mean) / sd
    own = ((returns - (0.1 - before / 2) * dt) / np.sqrt(before * dt) + 0.7 * shock) / np.sqrt(0.51)
    assert (
        stats.kstest(stats.truncnorm.cdf(shock, -mean / sd, np.inf).ravel(), "uniform").pvalue
        > 0.01
    )
    assert stats.kstest(own.ravel(), "norm").pvalue > 0.01
    assert np.log(v[:, 0]).var() == pytest.approx(np.log(1 + 0.81 / 0.24), rel=0.15)


@pytest.mark.slow
def test_prior_predictive_follows_the_matched_law():
    model = pm.do(zoo.heston(small_market(quotes=False)), FIXED)
    drawn = pm.sample_prior_predictive(100, model, random_seed=4)
    v, returns = drawn["prior"]["v"].values[0].T, drawn["prior_predictive"]["returns"].values[0].T
    steps = np.reshape([v[1:], *oracles.square_root_moments(v[:-1], 1 / 252, FIXED)], (3, -1))
    assert stats.kstest([oracles.matched_shock(*x)[0] for x in steps.T], "norm").pvalue > 0.01
    variance, leverage = oracles.matched_return(v, 1 / 252, FIXED)
    own = (returns - (0.1 - variance / 2) / 252 - leverage) / np.sqrt(0.51 * variance / 252)
    assert stats.kstest(own.ravel(), "norm").pvalue > 0.01


@pytest.mark.filterwarnings("ignore:Numba will use object mode to run truncated_normal")
def test_priors_are_sampled_as_given():
    priors = {"kappa": zoo.Prior("Normal", mu=1, sigma=2)}
    model = zoo.heston(small_market(quotes=False), priors)
    kappa, theta = pm.draw([model["kappa"], model["theta"]], 2000, random_seed=5)
    assert stats.kstest(kappa, stats.truncnorm(-0.5, np.inf, 1, 2).cdf).pvalue > 0.01
    assert stats.kstest(np.log(theta), stats.norm(-3.2, 1.25).cdf).pvalue > 0.01


@pytest.mark.slow
def test_graph_and_printed_form(model):
    source = pm.model_to_graphviz(model).source
    assert "v -> quotes" in source
    assert "kappa ~ LogNormal(1.4, 1)" in model.str_repr()
