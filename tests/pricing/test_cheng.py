from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline
from scipy.special import ndtri

from zoo.pricing import black
from zoo.pricing._cheng import loglinear_brute_force, loglinear_gaussian

METHODS = ("quadrature", "interpolated", "monte_carlo")
PRICERS = [partial(loglinear_gaussian, method=method, random_seed=0) for method in METHODS]
PRICERS.append(lambda *args, **kwargs: loglinear_brute_force(*args, **kwargs, random_seed=0).price)
every_pricer = pytest.mark.parametrize("pricer", PRICERS, ids=[*METHODS, "brute_force"])

STRIKES = np.array([[0.9], [1.0], [1.1]])
TABLE_1 = {
    30: [0.0063, 0.0048, 0.0043],
    90: [0.0041, 0.0067, 0.0058],
    180: [0.0035, 0.0051, 0.0062],
}
MILD = {"v": 0.04, "kappa": 10.0, "theta": 0.05, "sigma": 1.0, "rho": -0.3}


def variance(h):
    """The paper's exp(h) is a daily variance in percent squared."""
    return 0.0252 * np.exp(h)


def annual(a, b, c, rho):
    """kappa, theta, sigma and rho for the paper's daily h' = a + b h + c eps."""
    return 252 * (1 - b), variance(a / (1 - b)), c * 252**0.5, rho


@pytest.mark.parametrize("days", TABLE_1)
@pytest.mark.parametrize("paths", [50_000, 1_000_000])
@pytest.mark.slow
def test_table_1(days, paths):
    law = annual(0.1, 0.94, 0.2, -0.3)
    mean, deviation = 0.1 / 0.06, 0.2 / np.sqrt(1 - 0.94**2)
    # Quantiles of the stationary law stand in for the paper's 600 simulated states.
    h = mean + deviation * ndtri((np.arange(600) + 0.5) / 600)
    # One seed for the whole grid keeps the truth smooth in h.
    grid, brute_force = np.linspace(h[0], h[-1], 7), partial(loglinear_brute_force, paths=paths)
    truth = [brute_force(1, STRIKES, days / 252, v, *law, random_seed=1)[0] for v in variance(grid)]
    log_truth = CubicSpline(grid, np.log(np.hstack(truth)), axis=1)(h)

    def error(method, states=slice(None)):
        quotes = 1, STRIKES, days / 252, variance(h[states])
        prices = loglinear_gaussian(*quotes, *law, method=method, random_seed=2)
        return np.sqrt(((np.log(prices) - log_truth[:, states]) ** 2).mean(axis=1))

    assert_allclose(error("quadrature"), TABLE_1[days], atol=0.001, rtol=0)
    assert error("interpolated").max() < 0.008
    assert error("monte_carlo", slice(5, None, 10)).max() < 0.009


@pytest.mark.parametrize(
    ("days", "rho", "errors"),
    [(90, -0.3, [0, 0.3, 0.48]), (30, -0.7, [0.02, 0.16, 0.32]), (90, -0.7, [-0.43, -0.18, 0.62])],
)
def test_persistent_volatility_is_mispriced_with_a_warning(days, rho, errors):
    total = 1e-4 * np.exp(0.02 * (1 - 0.98 ** (2 * np.arange(days))) / (1 - 0.98**2)).sum()
    quotes = 1, np.exp(np.arange(3) * total**0.5), days / 252, variance(0)
    law = annual(0, 0.98, 0.2, rho)
    with pytest.warns(RuntimeWarning, match=r"negative variance.*zoo\.pricing\.loglinear"):
        prices = loglinear_gaussian(*quotes, *law)
    truth = loglinear_brute_force(*quotes, *law, paths=200_000, random_seed=1).price
    assert_allclose(np.log(prices / truth), errors, atol=0.02)


@pytest.mark.parametrize(
    ("reason", "strike", "days", "law", "options"),
    [
        ("skewness", 1.2, 90, annual(0.1, 0.94, 0.2, -0.7), {}),
        ("interpolation", 1.0, 120, annual(0, 0.6, 0.3, -0.3), {"method": "interpolated"}),
        ("put's price", 0.7, 30, annual(0.1, 0.94, 0.2, -0.3), {"call": False}),
        ("cannot be computed", 1.0, 90, (-500.0, 0.04, 1.0, 0.0), {}),
    ],
)
def test_other_failures_warn(reason, strike, days, law, options):
    with pytest.warns(RuntimeWarning, match=reason):
        price = loglinear_gaussian(1, strike, days / 252, 0.13, *law, **options)
    assert not price < 0


@pytest.mark.parametrize("call", [True, False])
def test_brute_force_is_black_at_constant_volatility(call):
    strikes = np.array([60, 90, 100, 110, 170])
    expected = black(100, strikes, 0.25, 0.2, 0.97, call)
    price = partial(loglinear_brute_force, 100, strikes, 0.25, 0.04, 3.0, 0.04, 0.0, random_seed=0)
    assert_allclose(price(0.0, 0.97, call, paths=9).price, expected, rtol=1e-10)
    estimate = price(-0.5, 0.97, call)
    assert (abs(estimate.price - expected) < 4 * estimate.se).all()


def test_the_standard_error_is_the_spread_between_runs():
    rng = np.random.default_rng(0)
    run = partial(loglinear_brute_force, 1, 1.02, 0.05, **MILD, paths=1_002, random_seed=rng)
    prices, errors = np.transpose([run() for _ in range(400)])
    assert prices.std() == pytest.approx(errors.mean(), rel=0.1)


def test_strikes_share_paths():
    alone = loglinear_brute_force(1, 1.1, 0.1, **MILD, random_seed=0).price
    assert loglinear_brute_force(1, [0.9, 1.1], 0.1, **MILD, random_seed=0).price[1] == alone


@pytest.mark.parametrize("pricer", PRICERS[:3], ids=METHODS)
@pytest.mark.parametrize("kappa", [-1.0, 0.0, 10.0])
def test_the_schemes_agree_with_brute_force_in_range(pricer, kappa):
    quotes = 100, 100, np.array([[0.2], [1], [2], [5], [30]]) / 252
    options = MILD | {"kappa": kappa, "discount": 0.9, "call": [True, False], "steps_per_year": 365}
    assert_allclose(pricer(*quotes, **options), PRICERS[3](*quotes, **options), rtol=0.01)


@every_pricer
def test_broadcasting_expiry_and_missing_input(pricer):
    law = MILD | {"sigma": [[[0.5]], [[1.0]]]}
    prices = pricer(100, [[95], [np.nan]], [0, 0.1], **law, discount=0.5)
    assert_allclose(prices[:, 0, 0], 2.5)
    assert np.isnan(prices[:, 1]).all()
    assert prices[1, 0, 1] == pytest.approx(pricer(100, 95, 0.1, **MILD) / 2, rel=0.01)
    assert_array_equal(pricer(100, [], 0.1, **MILD), [])


@every_pricer
@pytest.mark.parametrize(
    "bad", [{"v": 0}, {"theta": -1}, {"rho": 2}, {"steps_per_year": 0}, {"steps_per_year": 1e9}]
)
def test_bad_input_is_named(pricer, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        pricer(1, 1, 0.1, **MILD | bad)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="quadrature, interpolated, monte_carlo"):
        loglinear_gaussian(1, 1, 0.1, **MILD, method="exact")
    with pytest.raises(ValueError, match="paths"):
        loglinear_brute_force(1, 1, 0.1, **MILD, paths=1)
