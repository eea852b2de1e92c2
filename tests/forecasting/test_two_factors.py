"""The filter and the other tools of a fit, with two factors."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

import zoo
from tests.markets import ALL, FAST, SLOW, TWO_FACTORS, factors_of, known
from tests.models.test_two_factor import DAY, JUMPS, risk_neutral
from zoo.backend import interpreted
from zoo.equations import constants
from zoo.forecasting._particles import Proposal
from zoo.forecasting._tables import Grid, Tables
from zoo.models._two_factor import split_of_factors
from zoo.results import Fit

TRUTH, SIZE = TWO_FACTORS | {"error_scale": 0.002, "vix_scale": 0.02}, 40


@pytest.fixture(scope="module")
def market():
    return zoo.simulate("two_factor", TRUTH, 70, days=(14, 120), random_seed=1)


def at_the_truth(market, truth=TRUTH):
    law = {"name": "two_factor", "jumps": "intensity" in truth}
    idata = known(market, truth, law=law, size=SIZE, transition="matched")
    idata["constant_data"] = market.dt.iloc[: SIZE - 1].rename("dt").to_xarray().to_dataset()
    return idata


def price_at(options, v, spot=1.0):
    laws = risk_neutral(v[..., 0], FAST), risk_neutral(v[..., 1], SLOW)
    forward, *contract = (options[x].to_numpy() for x in ("forward", "strike", "maturity"))
    is_call = (options["type"] == "call").to_numpy()
    return zoo.pricing.two_factor(forward * spot, *contract, *laws, call=is_call)


def test_tables_give_the_prices_between_their_nodes(market):
    fit, quotes = Fit(at_the_truth(market)), market.quotes.iloc[:30]
    curves = Tables(fit, Grid.around(fit.medians()["v"]), quotes).at(fit.draws(2))(np.arange(30))
    v = np.exp(np.random.default_rng(1).uniform(np.log(1e-5), np.log(0.3), (2, 40, 2)))
    v = v[:, v.sum(axis=2).min(axis=0) > 0.003]
    misses = (curves(v) - price_at(quotes, v[:, :, None])) / quotes["forward"].to_numpy()
    assert np.abs(misses).max() < 1e-5


@pytest.mark.parametrize(
    ("start", "r", "end"),
    [
        ((0.02, 0.01), -0.01, None),
        ((0.02, 0.01), -0.01, (0.024, 0.0103)),
        ((1e-4, 0.01), 0.002, (1e-4, 0.0098)),
        ((0.01, 0.01), -0.03, (0.04, 0.011)),
    ],
)
def test_the_filter_s_step_agrees_with_a_sum_over_both_variances(market, start, r, end):
    def likelihood(v):
        """Like two implied volatilities, of a short and a long option."""
        loadings = np.array([[0.8, 0.3], [1.0, 0.9]])
        misses = np.sqrt(v @ loadings + 0.002) - np.sqrt(np.array(end) @ loadings + 0.002)
        return -np.sum(misses**2, axis=-1) / (2 * 0.001**2)

    fit = Fit(at_the_truth(market))
    proposal, starts = (
        Proposal(fit, Grid.around(fit.medians()["v"])),
        np.tile(start, (200, 64, 1)),
    )
    given = fit.draws(200), np.random.default_rng(2), end and likelihood
    moved = proposal(starts, np.array([r, 1, DAY]), *given)

    vols = np.stack(np.meshgrid(np.arange(1e-4, 0.25, 2e-4), np.arange(0.07, 0.13, 3e-4)), -1)
    ends, p = vols.reshape(-1, 2) ** 2, constants(TRUTH)
    path = pt.constant(np.stack([0 * ends + start, ends], axis=1).reshape(-1, 2))
    dt, step = pt.full(2 * len(ends) - 1, DAY), fit.transition
    mean, sd = step.return_distribution._moments(step, path, dt, p)
    logp = (
        step.step_logp(path, dt, p) - ((r - mean) / sd) ** 2 / 2 - pt.log(sd * np.sqrt(2 * np.pi))
    )
    logp = interpreted([], [logp[::2]])()[0] + np.log(4 * 2e-4 * 3e-4 * np.sqrt(ends).prod(axis=1))
    logp += likelihood(ends) if end else 0
    score = special.logsumexp(moved.score) - np.log(200)
    assert score == pytest.approx(special.logsumexp(logp), abs=0.04)
    assert moved.score.std() < 0.35
    found = special.softmax(moved.score) @ moved.v.mean(axis=1)
    np.testing.assert_allclose(found, special.softmax(logp) @ ends, rtol=0.05)


@pytest.mark.parametrize("feller_ratio", [0.43, 0.1, 0.015])
def test_the_filter_follows_a_factor_that_rests_near_zero(market, feller_ratio):
    truth = TRUTH | {"sigma_fast": np.sqrt(2 * 12 * 0.015 / feller_ratio)}
    fit = Fit(at_the_truth(market, truth))
    proposal, starts = (
        Proposal(fit, Grid.around(fit.medians()["v"])),
        np.tile([1e-5, 0.01], (200, 64, 1)),
    )
    # Without any data, the step's density integrates to 1.
    scores = proposal(starts, np.array([0, 0, DAY]), fit.draws(200), np.random.default_rng(3)).score
    assert abs(scores.mean()) < 0.04
    assert scores.std() < 0.2


def test_predictions_cover_and_the_last_prices_follow_both_factors(market):
    idata = at_the_truth(market)
    coverage = zoo.analysis.coverage(zoo.predict(idata, market, draws=200))
    assert 0.88 < coverage["predictive 95%"] < 0.995
    assert 0.35 < coverage["predictive 50%"] < 0.65
    contracts = {"strike": market.prices.iloc[-1], "days": [7, 180]}
    table = zoo.price(idata, contracts, market, draws=20)
    np.testing.assert_allclose(table["model_price"], price_at(table, factors_of(market)[-1]), 0.02)


def test_hedges_and_vega_feel_each_factor(market):
    idata, v = at_the_truth(market), factors_of(market)[SIZE - 1]
    date = market.prices.index[SIZE - 1]
    held = market.quotes[market.quotes["date"] == date]
    delta = (price_at(held, v, 1.0001) - price_at(held, v, 0.9999)) / 2e-4
    # Each factor moves with the price by rho sigma times its share of the variance.
    move = 1e-4 * np.array([-0.75 * 0.7, -0.4 * 0.2]) * v / v.sum()
    ratio = delta + (price_at(held, v + move) - price_at(held, v - move)) / 2e-4
    found = zoo.hedge(idata, market.select(**ALL), horizons=[10], draws=2).ratios
    np.testing.assert_allclose(found["ratio"], ratio / market.prices[date], atol=2e-4)

    table = zoo.price(idata, held[["strike", "expiry", "type"]], draws=2)
    vega = (price_at(held, v * 1.001**2) - price_at(held, v * 0.999**2)) / 0.002 / np.sqrt(v.sum())
    np.testing.assert_allclose(table["vega"], vega, rtol=1e-3)


@pytest.mark.parametrize("jumps", [{}, JUMPS], ids=["plain", "jumps"])
def test_forecasts_have_the_law_s_mean(market, jumps):
    ahead, last = zoo.forecast(at_the_truth(market, TRUTH | jumps)), factors_of(market)[SIZE - 1]
    levels = np.array([FAST["theta"], SLOW["theta"]])
    expected = levels + (last - levels) * np.exp(-np.array([12, 1.5]) * 21 * DAY)
    assert ahead.table["variance"].iloc[-1] == pytest.approx(expected.sum(), rel=1e-3)
    drawn = ahead.draws.isel(date=-1)
    assert drawn["variance"].mean() == pytest.approx(expected.sum(), rel=0.01)
    assert np.exp(drawn["return"]).mean() == pytest.approx(np.exp(0.05 * 21 * DAY), abs=0.0015)
    np.testing.assert_allclose(ahead.history["variance"], market.truth["v"].iloc[:SIZE])


def test_tables_and_the_plot_show_the_parts(market):
    idata = at_the_truth(market)
    path = zoo.analysis.volatility(idata)
    np.testing.assert_allclose(path[["fast", "slow"]] ** 2, factors_of(market)[:SIZE])
    np.testing.assert_allclose(path["median"] ** 2, market.truth["v"].iloc[:SIZE])
    labels = [line.get_label() for line in zoo.plots.volatility(idata).axes[0].lines]
    assert {"Fast factor", "Slow factor"} < set(labels)
    spreads = zoo.analysis.residuals(idata)[["returns", "fast", "slow"]].std()
    np.testing.assert_allclose(spreads, 1, atol=0.3)
    derived = zoo.analysis.derived(idata).mean()
    assert derived["half_life_fast"] == pytest.approx(np.log(2) / 12)
    assert derived["theta_slow_q"] == pytest.approx(1.5 * 0.02 / 1.0)
    assert zoo.analysis.daily_percent(idata)["kappa_slow"] == pytest.approx(1.5 * DAY)


def test_a_vague_split_gets_a_caution(market):
    idata = at_the_truth(market)
    assert not split_of_factors(Fit(idata))[1]
    share = np.linspace(0.1, 0.9, 200)[:, None]
    vague = idata["posterior"]["v"].to_numpy()[..., None] * np.stack([share, 1 - share], axis=-1)
    idata["posterior"]["factors"] = idata["posterior"]["factors"].copy(data=vague)
    assert "within 72 points" in split_of_factors(Fit(idata))[1][0]
    idata["posterior"]["factors"] = idata["posterior"]["factors"].copy(data=vague * [1, 1e-6])
    assert "shrunk to nothing" in split_of_factors(Fit(idata))[1][0]
