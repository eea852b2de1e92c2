"""A full covariance over many buckets, whose scales and correlations are sampled as one."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import zoo
from tests import oracles
from tests.calculus import untransformed_terms
from tests.equations.test_panel_errors import TRUTH, correlation
from zoo.backend import interpreted
from zoo.equations import REAL, InverseWishart, Parameter
from zoo.transport import CovarianceCoordinate

FIFTEEN = zoo.Errors(covariance="full", delta_edges=(0.25, 0.4, 0.6, 0.75), day_edges=(30, 60))
OPTIONS = {"days": (22, 56, 112), "deltas": (0.15, 0.32, 0.5, 0.68, 0.87)}


def maps(loadings):
    """From coordinates to the values with their log Jacobian, and back."""
    count = len(loadings) + 1
    names = tuple(map(str, range(count * (count + 1) // 2)))
    record = Parameter("matrix", "", REAL, 0.0, labels=("entry", names))
    coordinate, x = CovarianceCoordinate.over(record, count, 0.01), pt.dvector()
    coordinate.loadings.set_value(np.array(loadings, float))
    value, log_slope = coordinate.value(x, None, None)
    back = coordinate.of(zoo.equations.Values(matrix=x))
    return interpreted([x], [value, log_slope.sum()]), interpreted([x], [back])


@pytest.mark.parametrize("loadings", [[0.7], [0, 0, 0], [1.4, 1.1, 0.6, 2.0]])
def test_the_map_has_its_inverse_and_its_jacobian(loadings):
    forth, back = maps(loadings)
    size = (len(loadings) + 1) * (len(loadings) + 2) // 2
    x = np.random.default_rng(1).normal(0, 0.6, size)
    value, log_jacobian = forth(x)
    np.testing.assert_allclose(back(value)[0], x, atol=1e-10)
    slopes = [(forth(x + step)[0] - forth(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(size)]
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)


def test_the_last_regression_leaves_the_contrasts_as_they_are():
    loadings = np.array([1.4, 1.1, 0.6])
    forth, contrasts = maps(loadings)[0], np.c_[np.eye(3), -loadings]
    x, found = np.random.default_rng(2).normal(0, 0.6, 10), []
    for moved in (x, x + np.isin(np.arange(10), [3, 7, 8, 9])):
        scales, partials = np.split(forth(moved)[0], [4])
        found.append(contrasts @ (np.outer(scales, scales) * correlation(partials)) @ contrasts.T)
    np.testing.assert_allclose(*found)


def covariance_of(parts, count):
    return np.outer(parts[:count], parts[:count]) * correlation(parts[count:], count)


def test_the_prior_has_the_inverse_wishart_density():
    parts, lower = np.r_[0.2, 0.5, 0.1, 0.3, 0.6, -0.4, 0.1, 0.8, 0.3, -0.7], np.tril_indices(4)
    slopes = [
        (covariance_of(parts + step, 4) - covariance_of(parts - step, 4))[lower] / 2e-6
        for step in 1e-6 * np.eye(10)
    ]
    expected = stats.invwishart(5, 0.09 * np.eye(4)).logpdf(covariance_of(parts, 4))
    found = interpreted([], [pm.logp(InverseWishart(4, 0.3).distribution(), parts)])()[0]
    assert found.sum() == pytest.approx(expected + np.linalg.slogdet(slopes)[1], abs=1e-6)


def test_the_prior_s_draws_are_inverse_wishart():
    drawn = pm.draw(InverseWishart(4, 0.3).distribution(), 1000, random_seed=1, mode="FAST_COMPILE")
    ours = np.array([covariance_of(parts, 4) for parts in drawn])
    theirs = stats.invwishart(5, 0.09 * np.eye(4)).rvs(5000, random_state=1)
    for row, column in zip(*np.tril_indices(4), strict=True):
        assert stats.ks_2samp(ours[:, row, column], theirs[:, row, column]).pvalue > 0.001


@pytest.fixture(scope="module")
def days():
    return zoo.simulate("heston", TRUTH | {"error_scale": 0.003}, 4, **OPTIONS, random_seed=1)


@pytest.mark.usefixtures("no_laplace")
def test_the_density_is_that_of_the_two_parts(days):
    rng, v = np.random.default_rng(3), days.truth["v"]
    scales, partials = rng.uniform(0.1, 0.3, 15), rng.uniform(-0.3, 0.7, 105)
    errors = zoo.Errors(**vars(FIFTEEN) | {"kind": "price"})
    model = zoo.heston(days, errors=errors)
    point = TRUTH | {"v": v.to_numpy(), "error_matrix": np.r_[scales, partials]}
    terms = untransformed_terms(model, point)
    residuals = days.quotes["price"] - oracles.heston_prices(days.quotes, v, TRUTH)
    panel = zoo.equations.observations.panel_of(errors, days)
    by_date = panel.assign(error=residuals).pivot(index="date", columns="bucket", values="error")
    covariance = covariance_of(point["error_matrix"], 15)
    expected = stats.multivariate_normal.logpdf(by_date, cov=covariance).sum()
    assert terms["quotes"].sum() == pytest.approx(expected, rel=1e-5)


@pytest.mark.usefixtures("no_laplace")
def test_the_quotes_follow_a_part_that_is_replaced(days):
    model = zoo.heston(days, TRUTH, errors=FIFTEEN)
    given = {"v": days.truth["v"].to_numpy(), "error_scale": np.full(15, 1e-9)}
    first, second = pm.draw(pm.do(model, given)["quotes"], 2, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize(
    "priors", [{"error_scale": 0.003}, {"error_partial": zoo.Prior("Uniform", lower=0, upper=1)}]
)
def test_a_prior_for_either_part_keeps_them_apart(days, priors):
    with pytest.warns(UserWarning, match="15 buckets is weakly identified"):
        model = zoo.heston(days, priors, errors=FIFTEEN)
    assert "error_matrix" not in model.named_vars
    assert model["error_partial"] in model.free_RVs


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_a_known_covariance_is_recovered():
    market = zoo.simulate("heston", TRUTH | {"error_scale": 1e-6}, 600, **OPTIONS, random_seed=1)
    data = market.select(every="W-WED")
    scales, apart = np.linspace(0.003, 0.007, 15), np.abs(np.subtract.outer(*[np.arange(15)] * 2))
    covariance = np.outer(scales, scales) * 0.6**apart
    panel, quotes = zoo.equations.observations.panel_of(FIFTEEN, data), data.quotes
    errors = np.random.default_rng(1).multivariate_normal(0 * scales, covariance, len(data.prices))
    vols = quotes["implied_vol"] + errors[panel["date"], panel["bucket"].cat.codes]
    terms = (quotes[name] for name in ("forward", "strike", "maturity"))
    prices = zoo.pricing.black(*terms, vols, quotes["discount"], quotes["type"] == "call")
    data = replace(data, quotes=quotes.assign(price=prices, implied_vol=vols))

    idata = zoo.fit(zoo.heston(data, errors=FIFTEEN), random_seed=1, progressbar=False)
    assert zoo.diagnose(idata).converged
    drawn = idata["posterior"].to_dataset()
    mean, sd = drawn.mean(["chain", "draw"]), drawn.std(["chain", "draw"])
    truth = {name: TRUTH[name] for name in ("kappa", "theta", "sigma", "rho", "lam")}
    for name, true in (truth | {"error_scale": scales, "error_correlation": 0.6**apart}).items():
        assert (abs(mean[name] - true) < 3.5 * sd[name] + 1e-9).all(), name
    np.testing.assert_allclose(mean["error_scale"], scales, rtol=0.35)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_fifteen_buckets_of_taiex_quotes_converge(market_dir):
    data = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz").select("2018", "2018")
    errors = zoo.Errors(covariance="full", delta_edges=(0.2, 0.4, 0.6, 0.8), day_edges=(30, 60))
    idata = zoo.fit(zoo.heston(data, errors=errors), random_seed=1, progressbar=False)
    assert zoo.diagnose(idata).converged
