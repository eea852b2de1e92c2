import json

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import zoo
from tests import oracles
from tests.calculus import jacobian, untransformed_terms
from tests.markets import small_market
from zoo.backend._evaluate import interpreted
from zoo.equations._priors import constants
from zoo.equations.transitions._one_factor import LogEuler, OrnsteinUhlenbeck
from zoo.equations.transitions._returns import normal_score, student_t_shock
from zoo.equations.transitions._transition import Around, Transition
from zoo.models._loglinear import LogLinear
from zoo.results._checks import check_assumptions
from zoo.results._record import Fit

TRUTH = {"mu": 0.05, "kappa": 6.0, "theta": 0.03, "sigma": 3.0, "rho": -0.6}
POINT = TRUTH | {
    "lam0": -2.0,
    "lam1": -1.5,
    "error_scale": 0.02,
    "vix_scale": 0.1,
    "return_df": 6.0,
}


@pytest.mark.parametrize(
    ("returns", "pricer", "transition"),
    [("normal", "accurate", None), ("student_t", "quadrature", "euler")],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.usefixtures("no_laplace")
def test_log_density_against_numpy(returns, pricer, transition):
    data, dt = small_market(vix=True, size=12), 1 / 252
    v = data.truth["v"]
    model = zoo.loglinear(data, None, transition, returns=returns, pricer=pricer, errors="vega")
    terms, h = untransformed_terms(model, POINT | {"v": v.to_numpy()}), np.log(v.to_numpy())

    kept, sd = np.exp(-6 * dt), 3 * np.sqrt((1 - np.exp(-12 * dt)) / 12)
    if transition == "euler":
        kept, sd = 1 - 6 * dt, 3 * dt**0.5
    shock = (h[1:] - kept * h[:-1] - (1 - kept) * np.log(0.03)) / sd
    path = (
        stats.norm.logpdf(h[0], np.log(0.03), 3 / 12**0.5)
        + (stats.norm.logpdf(shock) - np.log(sd)).sum()
    )
    assert terms["v"] == pytest.approx(path - h.sum())
    root = np.exp(h[:-1] / 2) * dt**0.5
    standard = (data.returns - (0.05 - np.exp(h[:-1]) / 2) * dt) / root
    margin = stats.norm() if returns == "normal" else stats.t(6, scale=1 / stats.t.std(6))
    score = stats.norm.ppf(margin.cdf(standard))
    copula = stats.norm.logpdf(score, -0.6 * shock, 0.8) - stats.norm.logpdf(score)
    np.testing.assert_allclose(
        terms["returns"], margin.logpdf(standard) - np.log(root) + copula, atol=1e-5
    )

    # The paper's equation 10, with h = log(v / 0.0252).
    theta_q = 0.0252 * np.exp((6 * np.log(0.03 / 0.0252) + 2.0) / 4.5)
    q = data.quotes
    function = zoo.pricing.loglinear if pricer == "accurate" else zoo.pricing.loglinear_gaussian
    price = function(
        q.forward,
        q.strike,
        q.maturity,
        v[q.date],
        4.5,
        theta_q,
        3,
        -0.6,
        q.discount,
        q.type == "call",
    )
    np.testing.assert_allclose(
        terms["quotes"], oracles.quote_logp(q, price, zoo.Errors(), POINT), atol=0.01
    )

    t, start = (
        np.linspace(0, 30 / 365, 201),
        np.log(v[data.vix.index].to_numpy() / theta_q)[:, None],
    )
    expected = theta_q * np.exp(start * np.exp(-4.5 * t) + 9 * -np.expm1(-9 * t) / 18)
    level = np.sqrt(integrate.simpson(expected, x=t) / t[-1])
    np.testing.assert_allclose(
        terms["vix"], stats.lognorm.logpdf(data.vix, 0.1, scale=level), atol=1e-3
    )


@pytest.mark.parametrize("values", [TRUTH, TRUTH | {"return_df": 6.0}])
@pytest.mark.parametrize("kind", [LogEuler, OrnsteinUhlenbeck])
def test_the_smoother_s_steps_against_finite_differences(values, kind):
    v, returns, known = np.array([[0.01, 0.04, 0.09], [0.02, -0.03, 0], [1, 1, 0]])
    x, *arrays = map(pt.constant, (np.log(v), v, returns, known, np.full(3, 1 / 252), 0 * v))
    transition = kind(LogLinear("accurate", None, 1), student_t="return_df" in values)
    (a, b, c, d), (their_a, their_b, their_c, their_d) = (
        interpreted([], owner.steps_in_logs(transition, x, Around(*arrays), constants(values)))()
        for owner in (LogEuler, Transition)
    )
    np.testing.assert_allclose(a + b * np.log(v), their_a + their_b * np.log(v))
    np.testing.assert_allclose(b, their_b, atol=2e-3)
    np.testing.assert_allclose([c, d], [their_c, their_d], atol=1e-8)


@pytest.mark.slow
def test_the_paper_s_priors_and_the_transforms_jacobian():
    model = zoo.loglinear(small_market(size=8), errors="log", preset="paper")
    point = POINT | {"alpha": 3.0, "v": np.full(8, 0.04)}
    terms = untransformed_terms(model, point)
    widths = {
        "alpha": 2.5 * 252,
        "kappa": 0.9 * 252,
        "sigma": 1.5 * 252**0.5,
        "rho": 1.5,
        "lam0": 0.7 * 252,
    }
    assert {name: np.exp(-terms[name]) for name in widths} == pytest.approx(widths)
    assert terms["error_scale"] == pytest.approx(
        stats.invgamma.logpdf(0.02**2, 2, scale=5e-5) + np.log(0.04)
    )

    natural = pt.concatenate([x.ravel() for x in model.replace_rvs_by_values(model.free_RVs)])
    call = interpreted(model.value_vars, [natural, model.logp() - model.logp(jacobian=False)])
    x = np.random.default_rng(1).normal(size=len(model.value_vars) + 7) / 2
    expected = np.linalg.slogdet(jacobian(lambda x: call(*x[:-8], x[-8:])[0], x))[1]
    assert call(*x[:-8], x[-8:])[1] == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_recovery_from_returns_alone_and_the_paper_s_units():
    data = zoo.simulate("loglinear", TRUTH, 1500, random_seed=1)
    idata = zoo.fit(zoo.loglinear(data), draws=600, random_seed=1, progressbar=False)
    table = zoo.summary(idata)
    assert ((table["mean"] - table["truth"]).abs() < 3 * table["sd"]).all()
    assert table.loc["sigma", "sd"] < 0.5

    daily, annual = (
        x.isel(chain=0, draw=0)
        for x in (zoo.analysis.daily_percent(idata), idata["posterior"].dataset)
    )
    np.testing.assert_allclose(np.exp(daily["h"] / 2), 100 * np.sqrt(annual["v"] / 252))
    np.testing.assert_allclose(np.exp(-daily["alpha"] / daily["beta"]), 1e4 * annual["theta"] / 252)
    assert zoo.analysis.residuals(idata)["returns"].std() == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_thirty_zero_returns_in_a_row_count_as_missing():
    prices = zoo.simulate("loglinear", TRUTH, 800, random_seed=2).prices
    prices.iloc[300:331] = prices.iloc[300]
    prices.iloc[[101, 500]] = prices.iloc[[100, 499]]
    with pytest.warns(zoo.FitWarning, match="31 returns count as missing"):
        idata = zoo.fit(
            zoo.loglinear(zoo.read_market(prices)), draws=600, random_seed=1, progressbar=False
        )
    assert zoo.diagnose(idata).converged
    assert zoo.summary(idata).loc["sigma", "mean"] == pytest.approx(3, abs=1)
    assert zoo.analysis.volatility(idata)["median"].min() > 0.03
    assert zoo.plots.volatility(idata).axes


def test_the_gaussian_scheme_s_error_is_measured_at_the_posterior(fitted):
    idata, described = fitted.copy(deep=True), json.loads(fitted.attrs["svzoo_model"])
    described["priors"] = POINT | {"rho": -0.7}
    described["transition"], found = "lognormal", {}
    for pricer in ("accurate", "interpolated"):
        described["law"] = {"name": "loglinear", "pricer": pricer, "preset": None, "refinement": 1}
        idata.attrs["svzoo_model"] = json.dumps(described)
        found[pricer] = check_assumptions(Fit(idata))
    assert (
        found["accurate"][0]["pricer_error"]
        < 1e-4
        < 5e-3
        < found["interpolated"][0]["pricer_error"]
    )
    assert found["accurate"][1] == []
    assert 'pricer="accurate"' in found["interpolated"][1][0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
@pytest.mark.parametrize("pricer", ["quadrature", "interpolated"])
def test_a_gaussian_scheme_recovers_a_law_within_its_range(pricer):
    truth = {"mu": 0, "kappa": 12, "theta": 0.02, "sigma": 1.5, "rho": -0.3}
    truth |= {"lam0": 2, "lam1": 3, "error_scale": 0.002}
    options = {"days": [14, 29], "deltas": [0.35, 0.5, 0.65], "random_seed": 1}
    model = zoo.loglinear(
        zoo.simulate("loglinear", truth, 100, **options), pricer=pricer, errors="vega"
    )
    idata = zoo.fit(model, random_seed=1, progressbar=False)
    found, table = zoo.diagnose(idata), zoo.summary(idata).loc[list(truth)]
    assert found.converged, str(found)
    assert ((table["mean"] - table["truth"]).abs() < 3.5 * table["sd"]).all()
    assert table.loc["sigma", "sd"] < 0.15


@pytest.mark.slow
def test_at_the_money_forward_quotes_with_two_rates():
    dates = pd.bdate_range("2001-03-01", periods=4)
    spot = pd.Series([110.0, 111.0, 109.5, 110.2], dates)
    quotes = pd.DataFrame({"date": dates, "days": 30, "strike": "ATMF", "implied_vol": 0.14})
    rates = pd.DataFrame({"rate": 0.002, "foreign_rate": 0.045}, dates)
    tau = 30 / 365
    # Garman and Kohlhagen's formula with the strike at the forward.
    expected = spot * np.exp(-0.045 * tau) * (2 * stats.norm.cdf(0.07 * tau**0.5) - 1)
    for table in (quotes, quotes.drop(columns="strike")):
        data = zoo.read_market(spot, table, rates=rates).select()
        np.testing.assert_allclose(data.quotes["price"], expected)
        np.testing.assert_allclose(data.quotes["strike"], spot * np.exp(-0.043 * tau))
    assert zoo.loglinear(data, errors="log").observed_RVs[-1].name == "quotes"


@pytest.mark.parametrize(
    ("df", "tolerance"), [(2.5, 2e-3), (4.0, 2e-4), (10.0, 1e-6), (200.0, 1e-9)]
)
def test_normal_scores_of_student_t_shocks(df, tolerance):
    t = np.linspace(-8, 8, 33)
    shock, df_ = pt.constant(t / stats.t.std(df)), pt.constant(df, dtype="float64")
    score, slope = normal_score(shock, df_)
    moved = normal_score(shock + 1e-6, df_)[0] - normal_score(shock - 1e-6, df_)[0]
    score, slope, moved, back = interpreted(
        [], [score, slope, moved, student_t_shock(score, df_)]
    )()
    np.testing.assert_allclose(
        score, -np.sign(t) * stats.norm.ppf(stats.t.cdf(-abs(t), df)), atol=tolerance
    )
    np.testing.assert_allclose(slope, moved / 2e-6, rtol=1e-6)
    np.testing.assert_allclose(back, shock.data, atol=1e-9)
