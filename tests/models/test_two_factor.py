"""The two-factor model's density, against its equations and against Heston's."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import zoo
from tests.calculus import untransformed_terms
from tests.markets import FAST, SLOW, TWO_FACTORS, factors_of
from zoo.backend import interpreted
from zoo.equations import constants
from zoo.equations.transitions import MatchedSum
from zoo.models._two_factor import TwoFactor

JUMPS = {"intensity": 3.0, "jump_mean": -0.03, "jump_sd": 0.02, "lam_jump": -0.01}
JUMPS |= {"lam_intensity": 0.3}
NOISE, DAY = {"error_scale": 0.003, "vix_scale": 0.02}, 1 / 252


def moments(v, law):
    """Of a square-root factor a day later."""
    kept = np.exp(-law["kappa"] * DAY)
    level = v * kept + law["theta"] * (1 - kept) / 2
    return law["theta"] + (v - law["theta"]) * kept, law["sigma"] ** 2 * level * (1 - kept) / law[
        "kappa"
    ]


def risk_neutral(v, law):
    speed = law["kappa"] + law["lam"]
    return v, speed, law["kappa"] * law["theta"] / speed, law["sigma"], law["rho"]


@pytest.mark.parametrize("jumps", [{}, JUMPS], ids=["plain", "jumps"])
def test_the_density_is_that_of_the_equations(jumps, no_laplace):
    truth = TWO_FACTORS | NOISE | jumps | {"equity_premium": 2.0}
    data = zoo.simulate("two_factor", truth, 12, random_seed=1)
    model = zoo.two_factor(data, {"equity_premium": "free"}, jumps=bool(jumps), errors="vega")
    factors = factors_of(data)
    terms = untransformed_terms(model, truth | {"factors": factors})

    alone, mean, variance = 0.0, 0.05 * DAY, 0.0
    for v, law in zip(factors.T, (FAST, SLOW), strict=True):
        alone += untransformed_terms(zoo.heston(data, errors="vega"), truth | law | {"v": v})["v"]
        expected, spread = moments(v[:-1], law)
        within, slope = (v[:-1] + v[1:]) / 2, np.sqrt((v[:-1] + expected) / 2 * DAY / spread)
        mean += (2 - 0.5) * within * DAY + law["rho"] * slope * (v[1:] - expected)
        variance += (1 - law["rho"] ** 2) * within * DAY
    assert terms["factors"] == pytest.approx(alone)
    n, count = np.arange(12)[:, None], jumps.get("intensity", 0) * DAY
    mean = mean - count * np.expm1(-0.03 + 0.02**2 / 2) - 0.03 * n
    given = stats.norm.pdf(data.returns.to_numpy(), mean, np.sqrt(variance + n * 0.02**2))
    np.testing.assert_allclose(
        terms["returns"], np.log((stats.poisson.pmf(n, count) * given).sum(0))
    )

    priced = {"jumps": (3 * np.exp(0.3), -0.04, 0.02)} if jumps else {}
    quotes, k = data.quotes, np.linspace(-2.5, 1, 3501)
    at = factors[data.prices.index.get_indexer(quotes["date"])]
    laws = risk_neutral(at[:, 0], FAST), risk_neutral(at[:, 1], SLOW)
    contracts = quotes["forward"], quotes["strike"], quotes["maturity"]
    prices = zoo.pricing.two_factor(*contracts, *laws, call=quotes["type"] == "call", **priced)
    model = zoo.two_factor(data, errors="price", jumps=bool(jumps))
    found = untransformed_terms(model, truth | {"factors": factors, "error_scale": 0.05})
    np.testing.assert_allclose(
        found["quotes"], stats.norm.logpdf(quotes["price"], prices, 0.05), 1e-4
    )

    laws = risk_neutral(factors[0, 0], FAST), risk_neutral(factors[0, 1], SLOW)
    strip = zoo.pricing.two_factor(1, np.exp(k), 30 / 365, *laws, call=k >= 0, **priced)
    vix = np.sqrt(2 * integrate.simpson(strip * np.exp(-k), x=k) * 365 / 30)
    assert terms["vix"][0] == pytest.approx(
        stats.lognorm.logpdf(data.vix.iloc[0], 0.02, 0, vix), abs=0.005
    )


@pytest.mark.parametrize(("name", "other", "law"), [("fast", "slow", FAST), ("slow", "fast", SLOW)])
def test_with_one_factor_switched_off_it_is_heston(name, other, law, no_laplace):
    truth = law | NOISE | {"mu": 0.05}
    data = zoo.simulate("heston", truth, 12, random_seed=2)
    v = data.truth["v"].to_numpy()
    off = {f"theta_{other}": 1e-12, f"sigma_{other}": 1e-6}
    columns = {name: v, other: np.full(12, 1e-12)}
    point = TWO_FACTORS | truth | {"factors": np.c_[columns["fast"], columns["slow"]]}
    own = untransformed_terms(zoo.two_factor(data, off, errors="vega"), point)
    plain = untransformed_terms(zoo.heston(data, errors="vega"), truth | {"v": v})
    for observed in ("returns", "quotes", "vix"):
        np.testing.assert_allclose(own[observed], plain[observed], atol=1e-4)


def test_steps_have_the_moments_of_the_diffusion():
    step, p, count = MatchedSum(TwoFactor(False)), constants(TWO_FACTORS), 100_000
    start, options = np.tile([0.01, 0.03], (count, 1)), {"mode": "FAST_COMPILE"}
    ends = pm.draw(step.next_variance(pt.constant(start), DAY, p), random_seed=1, **options)
    path = pt.constant(np.stack([start, ends], axis=1).reshape(-1, 2))
    law = step.returns(path, pt.full(2 * count - 1, DAY), p, slice(None, None, 2))
    returns = pm.draw(law, random_seed=2, **options)
    assert np.exp(returns).mean() == pytest.approx(np.exp(0.05 * DAY), abs=1.2e-4)
    leverage = [-0.75 * 0.7 * 0.01, -0.4 * 0.2 * 0.03]
    expected = np.diag([0.7**2 * 0.01, 0.2**2 * 0.03, 0.04])
    expected[2, :2] = expected[:2, 2] = leverage
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    np.testing.assert_allclose(
        np.cov([*ends.T, returns]) / DAY / scale, expected / scale, atol=0.04
    )

    near = np.abs(returns + 0.012) < 0.001
    known = step.step_given_return(pt.constant(start[:1]), -0.012, 1.0, DAY, p)
    means, covariance = (x[0] for x in interpreted([], known)())
    np.testing.assert_allclose(ends[near].mean(axis=0), means, rtol=0.02)
    correlation = covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    assert np.corrcoef(ends[near].T)[0, 1] == pytest.approx(correlation, abs=0.05)


@pytest.fixture(scope="module")
def data():
    return zoo.simulate("two_factor", TWO_FACTORS | NOISE, 12, random_seed=3)


@pytest.mark.parametrize("fixed", [{}, {"kappa_slow": 8.0, "lam_slow": 3.0}])
def test_the_slow_factor_is_the_slower_under_both_measures(data, fixed):
    model = zoo.two_factor(data, fixed)
    names = "kappa_fast", "kappa_slow", "kappa_fast_q", "kappa_slow_q"
    drawn = pm.draw([model[x] for x in names], 300, random_seed=1, mode="FAST_COMPILE")
    assert (drawn[0] > drawn[1]).all()
    assert (drawn[2] > drawn[3]).all()


def test_the_truncated_priors_are_normalised(data, no_laplace):
    point = TWO_FACTORS | NOISE | {"factors": factors_of(data), "kappa_fast": 2.0, "lam_fast": 0.5}
    terms = untransformed_terms(zoo.two_factor(data, errors="vega"), point)
    speed, premium = stats.lognorm(0.75, scale=np.exp(0.3)), stats.norm(0, 2.5)
    assert terms["kappa_slow"] == pytest.approx(speed.logpdf(1.5) - speed.logcdf(2))
    assert terms["lam_slow"] == pytest.approx(premium.logpdf(-0.5) - premium.logcdf(1))


def test_mistakes_are_named(data):
    with pytest.raises(ValueError, match="kappa_slow must not exceed kappa_fast"):
        zoo.two_factor(data, {"kappa_fast": 1, "kappa_slow": 2})
    with pytest.raises(ValueError, match="factors' order the prior of kappa_slow must reach down"):
        zoo.two_factor(data, {"kappa_slow": zoo.Prior("Uniform", lower=1, upper=2)})
    with pytest.raises(ValueError, match="lam_slow must reach down to minus infinity"):
        zoo.two_factor(data, {"lam_slow": zoo.Prior("Uniform", lower=-3, upper=3)})
    with pytest.raises(ValueError, match="Did you mean 'kappa_"):
        zoo.two_factor(data, {"kappa": 1})
    with pytest.raises(ValueError, match="papers' samplers move one factor"):
        zoo.steps.paper_scheme(zoo.two_factor(data))


@pytest.mark.parametrize("carry", [{}, {"error_ar": 0.8}], ids=["independent", "persistent"])
def test_the_smoother_makes_the_path_nearly_standard_normal(carry):
    # Far from zero, where the steps are nearly normal.
    truth = TWO_FACTORS | NOISE | carry | {"theta_fast": 0.08, "sigma_fast": 0.5}
    errors = zoo.Errors(covariance="diagonal", persistent=bool(carry))
    data = zoo.simulate("two_factor", truth, 15, days=(14, 120), random_seed=4)
    model = zoo.two_factor(data, truth, errors=errors)
    (z,), rng = model.value_vars, np.random.default_rng(5)
    slope = interpreted([z], [pt.grad(model.logp(), z)])
    points = rng.normal(size=(20, 15, 2))
    assert np.std([slope(x)[0] + x for x in points]) < 0.15


@pytest.mark.slow
def test_recovery_and_the_tools_of_a_saved_fit(tmp_path):
    truth = TWO_FACTORS | {"error_scale": 0.004, "vix_scale": 0.02}
    market = zoo.simulate("two_factor", truth, 160, days=(14, 45, 120), random_seed=1)
    data = market.select(end="2021-06", days=None)
    zoo.save(
        zoo.fit(zoo.two_factor(data, errors="vega"), random_seed=1, progressbar=False),
        tmp_path / "two.nc",
    )
    idata = zoo.load(tmp_path / "two.nc")
    table = zoo.summary(idata)
    assert ((table["mean"] - table["truth"]).abs() < 3.5 * table["sd"]).all()
    drawn = idata["posterior"]["factors"]
    np.testing.assert_allclose(drawn.sum("factor"), idata["posterior"]["v"])
    low, high = drawn.quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
    true = factors_of(market)[: len(low)]
    assert np.mean((low < true) & (true < high)) > 0.75
    assert 0.92 < zoo.analysis.coverage(zoo.predict(idata, market))["predictive 95%"] < 0.98
    assert zoo.marginal_likelihood(idata).reliable


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_returns_alone_say_that_they_cannot_split_the_variance():
    data = replace(zoo.simulate("two_factor", TWO_FACTORS, 500, random_seed=2), truth={})
    idata = zoo.fit(zoo.two_factor(data), 300, 2, 1, progressbar=False, retry=False)
    assert any("cannot tell the two factors apart" in x for x in zoo.diagnose(idata).cautions)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_real_quotes_converge_and_two_factors_fit_them_better(market_dir):
    data = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz").select("2018", "2018")
    rmse = {}
    for build in (zoo.heston, zoo.svcj, zoo.two_factor):
        idata = zoo.fit(build(data, errors="vega"), random_seed=1, progressbar=False)
        assert zoo.diagnose(idata).converged
        rmse[build] = np.sqrt(np.mean(zoo.analysis.pricing_errors(idata)["error"] ** 2))
    assert rmse[zoo.two_factor] < 0.8 * rmse[zoo.heston]
    assert rmse[zoo.svcj] < rmse[zoo.heston]
