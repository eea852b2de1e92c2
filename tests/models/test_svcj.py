"""SVCJ's step, against quadrature over the jump and against its continuous-time moments."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import zoo
from tests.calculus import jacobian, untransformed_terms
from tests.markets import known
from zoo.backend import interpreted
from zoo.equations import Values, constants
from zoo.equations.transitions import Matched, MatchedWithJumps
from zoo.forecasting._particles import Proposal
from zoo.forecasting._tables import Grid
from zoo.models._heston import Heston
from zoo.models._svcj import Svcj, _bounded_jumps, _crowded_jumps, jumps_seen
from zoo.results import Fit

HESTON = {"mu": 0.08, "kappa": 5.0, "theta": 0.025, "sigma": 0.4, "rho": -0.7, "lam": -1.5}
JUMPS = {"intensity": 6.0, "jump_mean": -0.02, "jump_sd": 0.02}
JUMPS |= {"variance_jump": 0.04, "jump_slope": -0.3}
PREMIA = {"lam_intensity": -0.3, "lam_jump": -0.02, "lam_variance_jump": 0.2}
TRUTH = HESTON | JUMPS | PREMIA
STEP, DAY = MatchedWithJumps(Svcj()), 1 / 252


def value(*graphs):
    found = interpreted([], list(graphs))()
    return found if len(found) > 1 else found[0]


def pairs(start, ends):
    """A path that goes from the start to each end in turn. Every other step is wanted."""
    return pt.constant(np.c_[np.full(len(ends), start), ends].ravel())


def steps(path, dt):
    return pt.constant(np.full(len(path.data) - 1, dt))


def joint_logp(step, start, ends, returns, dt, truth):
    v, p = pairs(start, ends), constants(truth)
    law = step.returns(v, steps(v, dt), p, slice(None, None, 2))
    return value(step.step_logp(v, steps(v, dt), p)[::2], pm.logp(law, pt.constant(returns)))


def by_quadrature(start, end, r, dt, truth):
    """The density of a step with a jump and its return, and the sizes' moments given both."""
    p = Values(**truth)
    kept, count = np.exp(-p.kappa * dt), p.intensity * dt
    mean = p.theta + (start - p.theta) * kept
    sd = p.sigma * np.sqrt((start * kept + p.theta * (1 - kept) / 2) * (1 - kept) / p.kappa)
    n, left = np.arange(1, 30), (1 - kept) / (p.kappa * dt)
    weights = stats.poisson.pmf(n, count) / stats.poisson.sf(0, count)
    number = weights @ n
    jump_variance = number * p.jump_sd**2 + weights @ (n - number) ** 2 * p.jump_mean**2
    within = (start + end) / 2
    growth = np.exp(p.jump_mean + p.jump_sd**2 / 2) / (1 - p.jump_slope * p.variance_jump) - 1

    d, price = np.meshgrid(np.linspace(0, end, 3001), np.linspace(-0.3, 0.2, 601))
    leverage = p.rho * np.sqrt((start + mean) / 2 * dt) * (d - mean) / sd
    centre = (p.mu - within / 2 - p.intensity * growth) * dt + leverage + price
    usual = number * p.jump_mean + p.jump_slope * (end - d) / left
    density = stats.poisson.sf(0, count) * stats.norm.pdf(d, mean, sd) / special.ndtr(mean / sd)
    density *= stats.expon.pdf(end - d, scale=number * p.variance_jump * left)
    density *= stats.norm.pdf(price, usual, np.sqrt(jump_variance))
    density *= stats.norm.pdf(r, centre, np.sqrt((1 - p.rho**2) * within * dt))

    def total(x):
        return integrate.simpson(integrate.simpson(density * x, x=d[0]), x=price[:, 0])

    moments = []
    for size in (price, end - d):
        average = total(size) / total(1)
        moments += [average, total((size - average) ** 2) / total(1)]
    return total(1), moments


@pytest.mark.parametrize(
    ("start", "end", "r", "dt"),
    [(0.03, 0.09, -0.05, DAY), (0.03, 0.04, -0.025, DAY), (0.004, 0.012, 0.01, 1 / 52)],
)
def test_a_step_and_its_jump_agree_with_quadrature(start, end, r, dt):
    jumped, moments = by_quadrature(start, end, r, dt, TRUTH)
    growth = np.exp(-0.02 + 0.02**2 / 2) / (1 + 0.3 * 0.04) - 1
    compensated = HESTON | {"mu": 0.08 - 6 * growth}
    calm = sum(joint_logp(Matched(Heston()), start, [end], np.array([r]), dt, compensated))[0]
    expected = np.exp(calm - 6 * dt) + jumped
    found = sum(joint_logp(STEP, start, [end], np.array([r]), dt, TRUTH))[0]
    assert found == pytest.approx(np.log(expected), abs=1e-6)
    v = pairs(start, [end])
    given = STEP.return_distribution.jumps_given(
        STEP, v, pt.constant([r]), steps(v, dt), constants(TRUTH)
    )
    np.testing.assert_allclose(np.ravel(value(*given)), [jumped / expected, *moments], rtol=1e-5)


@pytest.mark.parametrize(("start", "dt"), [(0.03, DAY), (0.002, 1 / 52)])
def test_draws_follow_the_density_and_have_the_law_s_moments(start, dt):
    p, count = constants(TRUTH), 200_000
    ends = np.geomspace(1e-12, 2, 40_001)
    density = np.exp(joint_logp(STEP, start, ends, 0 * ends, dt, TRUTH)[0])
    ranks = integrate.cumulative_simpson(density, x=ends, initial=0)
    assert ranks[-1] == pytest.approx(1, abs=1e-5)
    v = pairs(start, ends)
    scores = value(STEP.variance_scores(v, steps(v, dt), p))[::2]
    np.testing.assert_allclose(special.ndtr(scores), ranks, atol=1e-5)
    mean = integrate.simpson(density * ends, x=ends)
    assert value(STEP.next_mean(pt.constant([start]), dt, p)) == pytest.approx(mean, rel=1e-5)

    level, kept = 0.025 + 6 * 0.04 / 5, np.exp(-5 * dt)
    # Near zero, keeping the diffusion positive adds a little to a step that jumps.
    usual = 0.025 + (start - 0.025) * kept
    sd = 0.4 * np.sqrt((start * kept + 0.025 * (1 - kept) / 2) * (1 - kept) / 5)
    lift = -np.expm1(-6 * dt) * sd * stats.truncnorm.mean(-usual / sd, np.inf)
    assert mean == pytest.approx(level + (start - level) * kept + lift, rel=1e-5)
    of_diffusion = 0.4**2 * (start * kept + level * (1 - kept) / 2) * (1 - kept) / 5
    variance = of_diffusion + 6 * 0.04**2 * (1 - kept**2) / 5
    assert integrate.simpson(density * (ends - mean) ** 2, x=ends) == pytest.approx(variance, 0.03)

    options = {"random_seed": 1, "mode": "FAST_COMPILE"}
    drawn = pm.draw(STEP.next_variance(pt.constant(np.full(count, start)), dt, p), **options)
    assert stats.kstest(np.interp(drawn, ends, ranks), "uniform").pvalue > 0.01
    v = pairs(start, drawn)
    law = STEP.returns(v, steps(v, dt), p, slice(None, None, 2))
    returns = pm.draw(law, **options | {"random_seed": 2})
    assert np.exp(returns).mean() == pytest.approx(np.exp(0.08 * dt), abs=3 * returns.std() / 447)
    scores = STEP.return_scores(v, pt.constant(returns.repeat(2)[:-1]), steps(v, dt), p)
    assert stats.kstest(value(scores)[::2], "norm").pvalue > 0.01


@pytest.mark.parametrize("size", [0.04, 1e-4])
def test_gradients(size):
    rng, names = np.random.default_rng(3), list(HESTON | JUMPS)
    path, x = [0.03, 0.028, 0.1, 0.11, 0.07, 0.002, 0.003], pt.dvector()
    v, p = pt.exp(x[: len(path)]), Values(**{a: x[len(path) + i] for i, a in enumerate(names)})
    dt, returns = pt.constant(np.full(6, DAY)), pt.constant(rng.normal(0, 0.03, 6))
    terms = STEP.step_logp(v, dt, p) + pm.logp(STEP.returns(v, dt, p, slice(None)), returns)
    total = (rng.normal(size=6) * terms).sum()
    function = interpreted([x], [total, pt.grad(total, x)])
    point = np.r_[np.log(path), [(TRUTH | {"variance_jump": size})[name] for name in names]]
    expected = jacobian(lambda at: function(at)[0], point, 1e-7)
    np.testing.assert_allclose(function(point)[1], expected, rtol=1e-4, atol=1e-3)


@pytest.fixture(scope="module")
def market():
    truth = TRUTH | {"error_scale": 1e-4, "vix_scale": 1e-7, "intensity": 12.0}
    return zoo.simulate("svcj", truth, 60, deltas=(0.2, 0.5), random_seed=4)


def test_without_jumps_it_is_heston(no_laplace):
    truth = HESTON | {"error_scale": 0.004, "vix_scale": 0.05}
    data = zoo.simulate("heston", truth, 12, random_seed=1)
    point = TRUTH | truth | {"v": data.truth["v"].to_numpy()}
    own = untransformed_terms(
        zoo.svcj(data, {"intensity": 1e-12, "lam_intensity": "free"}, errors="vega"), point
    )
    plain = untransformed_terms(zoo.heston(data, errors="vega"), point)
    for name in ("v", "returns", "quotes", "vix"):
        np.testing.assert_allclose(own[name], plain[name], atol=1e-4)


def test_the_vix_is_the_price_of_a_log_contract(market):
    q, k = Values(**market.truth), np.linspace(-2.5, 1, 7001)
    diffusion = q.kappa_q, q.kappa * q.theta / q.kappa_q, q.sigma, q.rho
    jumps = q.intensity_q, q.jump_mean_q, q.jump_sd, q.variance_jump_q, q.jump_slope
    prices = zoo.pricing.svcj(1, np.exp(k), 30 / 365, q.v.iloc[0], *diffusion, *jumps, call=k >= 0)
    square = 2 * integrate.simpson(prices * np.exp(-k), x=k) * 365 / 30
    assert market.vix.iloc[0] == pytest.approx(np.sqrt(square), rel=1e-5)
    first = market.quotes.iloc[0]
    contract = first["forward"], first["strike"], first["maturity"], q.v.iloc[0]
    price = zoo.pricing.svcj(*contract, *diffusion, *jumps, call=first["type"] == "call")
    assert first["price"] == pytest.approx(price, rel=0.003)


def fit_at_the_truth(market, size):
    truth = {name: x for name, x in market.truth.items() if name != "v" and name[-2:] != "_q"}
    idata = known(market, truth, law={"name": "svcj"}, size=size, transition="matched")
    idata["constant_data"] = market.dt.iloc[: size - 1].rename("dt").to_xarray().to_dataset()
    return idata


def test_both_kinds_of_jump_are_found(market):
    table, rise = (
        zoo.analysis.jumps(fit_at_the_truth(market, 60), draws=2),
        market.truth["v"].diff(),
    )
    largest = table.loc[rise.idxmax()]
    assert largest["probability"] > 0.99
    assert abs(largest["variance_size"] - rise.max()) < 3 * largest["variance_size_sd"]
    assert abs(largest["size"] - market.returns[rise.idxmax()]) < 3 * largest["size_sd"]
    assert table["probability"].median() < 0.05


def test_frequent_jumps_get_a_caution(market):
    assert not _crowded_jumps(Fit(fit_at_the_truth(market, 60)))[1]
    often = replace(market, truth=market.truth | {"intensity": 63.0})
    assert "0.25 jumps" in _crowded_jumps(Fit(fit_at_the_truth(often, 60)))[1][0]


def test_a_rate_at_its_prior_s_bound_gets_a_caution(market):
    idata = fit_at_the_truth(market, 60)
    idata["posterior"]["intensity"] = 4.9 + 0 * idata["posterior"]["v"].isel(date=0)
    for upper, count in [(5, 1), (20, 0)]:
        fit = Fit(idata)
        prior = {"distribution": "Uniform", "arguments": {"lower": 0, "upper": upper}}
        fit.description["priors"]["intensity"] = prior
        assert len(_bounded_jumps(fit)[1]) == count


def test_returns_with_few_jumps_get_a_caution(market):
    assert jumps_seen(Fit(fit_at_the_truth(market, 60))) == ({}, [])
    alone = replace(market, quotes=market.quotes[:0])
    measures, cautions = jumps_seen(Fit(fit_at_the_truth(alone, 60)))
    assert measures["likely_jumps"] >= (market.truth["v"].diff() > 0.03).sum() > 0
    assert "too few to identify" in cautions[0]


def test_forecasts_have_the_law_s_mean(market):
    idata, last = fit_at_the_truth(market, 60), market.truth["v"].iloc[-1]
    ahead = zoo.forecast(idata, horizon=21)
    level = 0.025 + 12 * 0.04 / 5
    expected = level + (last - level) * np.exp(-5 * 21 * DAY)
    assert ahead.table["variance"].iloc[-1] == pytest.approx(expected, rel=1e-3)
    drawn = ahead.draws.isel(date=-1)
    assert drawn["variance"].mean() == pytest.approx(expected, rel=0.02)
    assert np.exp(drawn["return"]).mean() == pytest.approx(np.exp(0.08 * 21 * DAY), abs=0.002)


@pytest.mark.parametrize("r", [0.002, -0.03, -0.07])
def test_the_filter_s_step_agrees_with_a_sum_over_variances(market, r):
    fit = Fit(fit_at_the_truth(market, 60))
    proposal, start = Proposal(fit, Grid.around(fit.medians()["v"])), np.full((200, 256), 0.03)
    moved = proposal(start, np.array([r, 1, DAY]), fit.draws(200), np.random.default_rng(5))
    ends, truth = np.linspace(1e-6, 1, 10_001), TRUTH | {"intensity": 12.0}
    density = np.exp(sum(joint_logp(STEP, 0.03, ends, 0 * ends + r, DAY, truth)))
    total, weights = integrate.simpson(density, x=ends), special.softmax(moved.score)
    assert np.exp(moved.score).mean() == pytest.approx(total, rel=0.03)
    assert moved.score.std() < 0.2
    mean = integrate.simpson(density * ends, x=ends) / total
    assert weights @ moved.v.mean(axis=1) == pytest.approx(mean, rel=0.03)


@pytest.mark.slow
def test_recovery_and_the_tools_of_a_saved_fit(tmp_path):
    truth = TRUTH | {"error_scale": 0.003, "intensity": 3.0, "lam_intensity": 0.0}
    market = zoo.simulate("svcj", truth, 270, days=(14, 90), random_seed=2)
    data = market.select(end="2021-12-20")
    model = zoo.svcj(data, errors="vega")
    zoo.save(zoo.fit(model, random_seed=1, progressbar=False), tmp_path / "svcj.nc")
    idata = zoo.load(tmp_path / "svcj.nc")
    table = zoo.summary(idata).dropna(subset="r_hat")
    assert ((table["mean"] - table["truth"]).abs() < 3 * table["sd"]).all()
    assert zoo.analysis.jumps(idata)["probability"][data.truth["v"].diff().idxmax()] > 0.99
    assert 0.9 < zoo.analysis.coverage(zoo.predict(idata, market))["predictive 95%"] < 0.99
