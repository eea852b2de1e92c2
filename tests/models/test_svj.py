"""The model with jumps."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import zoo
from benchmarks.calibration import cases
from tests import oracles
from tests.calculus import untransformed_terms
from tests.markets import small_market
from zoo.results._record import Fit
from zoo.steps._target import Target
from zoo.studies._calibration import PriorMarkets
from zoo.studies._tasks import build, seed_for

TRUTH = {"mu": 0.08, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.6, "lam": -1.5}
TRUTH |= {"intensity": 100.0, "jump_mean": -0.04, "jump_sd": 0.04}
TRUTH |= {"lam_intensity": -0.5, "lam_jump": -0.05}
REAL_WORLD = {name: x for name, x in TRUTH.items() if not name.startswith("lam")}


def joint_terms(returns, v, p, constant_rate=False, transition=None):
    """The log density of each return with n jumps, given the path, as (n, step)."""
    n, dt = np.arange(40)[:, None], 1 / 252
    variance, leverage = oracles.matched_return(v, dt, p)
    if transition == "euler":
        variance = v[:-1]
        leverage = p["rho"] * (np.diff(v) - p["kappa"] * (p["theta"] - variance) * dt) / p["sigma"]
    rate = p["intensity"] * (1 if constant_rate else variance)
    size = np.exp(p["jump_mean"] + p["jump_sd"] ** 2 / 2) - 1
    mean = (p["mu"] - variance / 2 - rate * size) * dt + leverage + n * p["jump_mean"]
    sd = np.sqrt((1 - p["rho"] ** 2) * variance * dt + n * p["jump_sd"] ** 2)
    return stats.poisson.logpmf(n, rate * dt) + stats.norm.logpdf(returns, mean, sd)


@pytest.mark.parametrize(
    ("constant_rate", "transition"),
    [
        (False, None),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(True, None), (False, "euler")]),
    ],
)
@pytest.mark.usefixtures("no_laplace")
def test_log_density_against_numpy(constant_rate, transition):
    data = small_market(vix=True, size=12)
    v, intensity = data.truth["v"], 3.0 if constant_rate else 100.0
    p = TRUTH | {"intensity": intensity, "error_scale": 0.03, "vix_scale": 0.1}
    model = zoo.svj(data, None, transition, constant_rate=constant_rate, errors="vega")
    terms = untransformed_terms(model, p | {"v": v.to_numpy()})

    with_jumps = joint_terms(data.returns, v.to_numpy(), p, constant_rate, transition)
    expected = special.logsumexp(with_jumps, axis=0)
    np.testing.assert_allclose(terms["returns"], expected, atol=1e-9)
    jumps = intensity * np.exp(-0.5), -0.09, 0.04
    price = oracles.heston_prices(data.quotes, v, p, jumps, constant_rate)
    expected = oracles.quote_logp(data.quotes, price, zoo.Errors(), p)
    np.testing.assert_allclose(terms["quotes"], expected, atol=1e-3)

    # The VIX by its definition: a strip of out-of-the-money options.
    k, tau = np.linspace(-1.5, 1, 5001)[:, None], 30 / 365
    law = v[data.vix.index].to_numpy(), 3.5, 0.2 / 3.5, 0.5, -0.6, *jumps
    strip = zoo.pricing.svj(1, np.exp(k), tau, *law, call=k >= 0, constant_rate=constant_rate)
    level = np.sqrt(2 / tau * np.trapezoid(strip * np.exp(-k), k, axis=0))
    expected = stats.lognorm.logpdf(data.vix, 0.1, scale=level)
    np.testing.assert_allclose(terms["vix"], expected, atol=2e-3)


def test_simulated_returns_follow_the_density():
    data = zoo.simulate("svj", REAL_WORLD | {"intensity": 1000.0}, 4000, random_seed=1)
    v, grid = data.truth["v"].to_numpy(), np.linspace(-0.4, 0.2, 601)
    p, ranks = data.truth, []
    for t in range(0, 3999, 4):
        density = np.exp(joint_terms(grid, v[t : t + 2], p)).sum(axis=0)
        ranks.append(np.interp(data.returns.iloc[t], grid + 5e-4, density.cumsum() * 1e-3))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


@pytest.fixture(scope="module")
def planted():
    """Returns without jumps but for three, and their fit."""
    data = small_market(quotes=False, size=252)
    sizes = dict(zip(data.prices.index[[40, 120, 200]], [-0.09, 0.08, -0.12], strict=True))
    prices = data.prices * np.exp(sum(x * (data.prices.index >= day) for day, x in sizes.items()))
    model = zoo.svj(replace(data, prices=prices, truth={}))
    return sizes, zoo.fit(model, random_seed=1, progressbar=False)


@pytest.mark.slow
def test_planted_jumps_are_found_with_their_sizes(planted, tmp_path):
    sizes, idata = planted
    zoo.save(idata, tmp_path / "svj.nc")
    table = zoo.analysis.jumps(zoo.load(tmp_path / "svj.nc"))
    found, others = table.loc[list(sizes)], table["probability"].drop(list(sizes))
    assert (found["probability"] > 0.99).all()
    # Among 250 ordinary returns, one may look more like a jump than not, but none like a sure one.
    assert (others > 0.5).sum() <= 1
    assert others.max() < 0.9
    assert ((found["size"] - list(sizes.values())).abs() < 3 * found["size_sd"]).all()
    assert (found["size_sd"] < 0.02).all()
    marked = zoo.plots.jumps(idata).axes[1].containers[0].lines[0].get_ydata()
    np.testing.assert_allclose(
        np.array(marked, float), 100 * table.query("probability > 0.5")["size"]
    )


@pytest.mark.slow
def test_jump_probabilities_against_numpy(planted):
    idata = planted[1].isel(chain=[0], draw=[5], missing_dims="ignore")
    p = {name: x.to_numpy().squeeze() for name, x in idata["posterior"].items()}
    returns = idata["observed_data"]["returns"].to_numpy()
    terms = joint_terms(returns, p["v"], p)
    expected = 1 - special.softmax(terms, axis=0)[0]
    np.testing.assert_allclose(zoo.analysis.jumps(idata)["probability"], expected, atol=1e-10)


@pytest.mark.slow
def test_the_fit_says_what_the_data_barely_move(planted, fitted):
    found = zoo.diagnose(planted[1])
    kappa = planted[1]["posterior"]["kappa"].to_numpy().ravel()
    expected = stats.kstest(kappa, stats.lognorm(1, scale=np.exp(1.4)).cdf).statistic
    assert found.prior_distances["kappa"] == pytest.approx(expected, abs=0.015)
    assert "jump_sd" not in found.barely_moved
    # Thirty days say nothing of the drift, and options a great deal of sigma.
    assert "The data barely move these from their priors: mu" in str(zoo.diagnose(fitted))
    assert zoo.diagnose(fitted).prior_distances["sigma"] > 0.3


def test_what_does_not_apply_is_refused(fitted):
    data = small_market(size=8)
    with pytest.raises(ValueError, match="Heston model has no jumps"):
        zoo.analysis.jumps(fitted)
    with pytest.raises(ValueError, match="pricer must be one of fourier, gbs"):
        zoo.svj(data, pricer="mc")
    with pytest.raises(ValueError, match="transition must be one of matched, euler"):
        zoo.svj(data, transition="exact")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "intensity"), [("svj", 100.0), ("bates", 4.0)])
def test_known_parameters_are_recovered(name, intensity):
    truth = TRUTH | {"intensity": intensity, "error_scale": 0.002}
    data = zoo.simulate(name, truth, 500, days=(14, 90), random_seed=2)
    model = zoo.svj(data, constant_rate=name == "bates", errors="vega")
    # Quotes this sharp leave a long, thin ridge in jump_sd, which needs small steps and whole
    # trajectories: short ones leave its ESS near the limit of 400.
    idata = zoo.fit(model, 1200, random_seed=1, target_accept=0.97, progressbar=False, retry=False)
    table = zoo.summary(idata)
    # Three normal deviations as a rank, since the posterior of the intensity is far from normal.
    ranks = np.array([(idata["posterior"][x] < y).mean() for x, y in table["truth"].items()])
    assert np.abs(stats.norm.ppf(ranks)).max() < 3
    assert table.loc["jump_mean_q", "sd"] < 0.015
    some = idata.sel(draw=slice(None, None, 20))
    drawn = pm.sample_posterior_predictive(some, model, random_seed=1, progressbar=False)
    low, high = drawn["posterior_predictive"]["returns"].quantile([0.05, 0.95], ["chain", "draw"])
    assert 0.85 < data.returns.between(low.values, high.values).mean() < 0.97


def quotes_logp(model):
    target = Target(model)
    logp = target.interpreted_logp(["quotes"])
    return lambda p: logp(target.layout.join([p[name] for name in target.names]))


@pytest.mark.slow
def test_the_second_scheme_as_the_pricer():
    truth = TRUTH | {"error_scale": 0.004}
    data = zoo.simulate("svj", truth, 15, days=[30], deltas=(0.2, 0.5, 0.8), random_seed=3)
    fixed = {x: truth[x] for x in TRUTH if x not in ("mu", "theta", "sigma", "rho")}
    models = [zoo.svj(data, fixed, pricer=pricer, errors="vega") for pricer in ("gbs", "fourier")]
    fits = [zoo.fit(model, 1600, 2, 1, tune=150, progressbar=False) for model in models]
    # The scheme's bias moves rho by about a third of its spread. Reweighing the exact fit's draws
    # by the ratio of the likelihoods shows where the scheme's own posterior must lie.
    scheme, exact = map(quotes_logp, models)
    weights = special.softmax([scheme(p) - exact(p) for p in Fit(fits[1]).each_draw(3200)])
    assert 1 / np.sum(weights**2) > 1600
    for name in ("mu", "theta", "sigma", "rho"):
        found, drawn = (np.ravel(idata["posterior"][name]) for idata in fits)
        assert found.mean() == pytest.approx(weights @ drawn, abs=0.2 * drawn.std())
    assert 0 < zoo.diagnose(fits[0]).measures["pricer_error"] < 5e-4


@pytest.mark.slow
def test_few_quotes_leave_no_bent_ridge_between_the_jumps_and_the_path():
    function, template = cases()["SVJ, with quotes"].args
    data, _ = PriorMarkets(*build(function, template)).draw(seed_for(1, "market", 2))
    idata = zoo.fit(function(data), random_seed=1, target_accept=0.95, progressbar=False)
    assert zoo.diagnose(idata).converged
