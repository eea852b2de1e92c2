"""Prices with jumps in the variance, and with two factors."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from custom_ops.kernels.affine.square_root import affine_exponent, affine_slopes
from custom_ops.pricers import TOLERANCE, SvcjValues, TwoFactorValues
from tests import oracles
from zoo import pricing

REFERENCE = Path(__file__).parents[1] / "reference"
STRIKES = np.array([70.0, 95, 100, 104, 130])
FACTOR = 0.04, 1.5, 0.05, 0.5, -0.6
JUMPS = 0.8, -0.05, 0.04, 0.06, -0.5


def random_factor(rng):
    return rng.uniform([0.01, 0.2, 0.02, 0.05, -0.9], [0.2, 10, 0.1, 1.0, 0.7])


def random_jumps(rng):
    return rng.uniform([0.1, -0.2, 0, 0, -3], [5, 0.1, 0.15, 0.2, 2])


def kernel_arguments(factors, jumps=()):
    """The variances and the law."""
    rows = [(kappa, kappa * theta, sigma, rho) for _, kappa, theta, sigma, rho in factors]
    return np.array([factor[0] for factor in factors]), np.r_[np.ravel(rows), jumps]


def test_svcj_meets_the_reference():
    table = pd.read_csv(REFERENCE / "svcj_prices.csv")
    law = table.loc[:, "v":"jump_slope"].to_dict("series")
    found = pricing.svcj(1, table["strike"], table["days"] / 365, **law)
    np.testing.assert_allclose(found, table["call"], rtol=0, atol=1e-11)


def test_two_factors_meet_the_reference():
    table = pd.read_csv(REFERENCE / "two_factor_prices.csv")
    first, second = (table.filter(like=number).to_numpy().T for number in "12")
    found = pricing.two_factor(1, table["strike"], table["days"] / 365, first, second)
    np.testing.assert_allclose(found, table["call"], rtol=0, atol=1e-11)


def test_svcj_gives_broadie_and_kaya_s_price():
    discount, slope, variance_jump = np.exp(-0.0319), -0.38, 0.05
    mean = np.log(0.9 * (1 - slope * variance_jump)) - 0.0001**2 / 2  # a mean jump of -10%
    law = 0.007569, 3.46, 0.008, 0.14, -0.82, 0.47, mean, 0.0001, variance_jump, slope
    assert pricing.svcj(100 / discount, 100, 1, *law, discount) == pytest.approx(6.8619, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_random_laws_agree_with_the_equations_integrated_in_time(seed):
    rng = np.random.default_rng(seed)
    tau, has_two = np.exp(rng.uniform(np.log(0.01), np.log(3))), seed % 2
    factors = [random_factor(rng) for _ in range(1 + has_two)]
    jumps = random_jumps(rng) * [1, 1, 1, not has_two, not has_two]
    k = np.linspace(-3, 3, 7) * np.sqrt(0.06 * tau)
    expected = oracles.composite_calls(k, tau, factors, jumps)
    if has_two:
        found = pricing.two_factor(1, np.exp(k), tau, *factors, jumps=jumps[:3])
    else:
        found = pricing.svcj(1, np.exp(k), tau, *factors[0], *jumps)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)

    v, law = kernel_arguments(factors, jumps)
    quotes = k, np.full(7, tau), np.tile(v, (7, 1))
    values = affine_slopes(*quotes, law[None], rng.permutation(7), TOLERANCE, True, False)[0]
    np.testing.assert_allclose(values + np.maximum(1 - np.exp(k), 0), expected, rtol=0, atol=1e-8)


def test_the_characteristic_function_stays_on_its_branch():
    rng = np.random.default_rng(5)
    for _ in range(100):
        u, tau, sigma = np.exp(rng.uniform([-3, -6, -9], [4, 2.3, 1]))
        kappa = rng.uniform(-1, 2) * rng.choice([1, 1e-4])
        factors = [(0.05, kappa, 0.1 / kappa, sigma, rng.uniform(-1, 1))]
        jumps = 1.0, -0.05, 0.01, rng.uniform(0, 0.5), rng.uniform(-10, 1.9)
        found = affine_exponent(u, tau, *kernel_arguments(factors, jumps), True)
        expected = oracles.composite_exponent(u, tau, factors, jumps)[0]
        assert found == pytest.approx(expected, rel=2e-9, abs=2e-9)


def test_svcj_agrees_with_simulated_paths():
    """The other tests would not notice if the formula were that of another process."""
    rng, size, steps, tau = np.random.default_rng(1), 100_000, 100, 0.5
    (v, kappa, theta, sigma, rho), dt = (0.04, 3.0, 0.04, 0.3, -0.6), tau / steps
    intensity, mean, sd, variance_jump, slope = jumps = 2.0, -0.02, 0.04, 0.08, -0.6
    exact = pricing.svcj(100, STRIKES, tau, v, kappa, theta, sigma, rho, *jumps)
    log_price, v = np.zeros(size), np.full(size, v)
    for _ in range(steps):
        shock, other, jump_shock = rng.normal(size=(3, size))
        has_jumped, jump = rng.random(size) < intensity * dt, rng.exponential(variance_jump, size)
        log_price += np.sqrt(v * dt) * (rho * shock + np.sqrt(1 - rho**2) * other) - v * dt / 2
        log_price += has_jumped * (mean + slope * jump + sd * jump_shock)
        v = np.abs(v + kappa * (theta - v) * dt + sigma * np.sqrt(v * dt) * shock)
        v += has_jumped * jump
    price = 100 * np.exp(log_price) / np.exp(log_price).mean()
    payoffs = np.maximum(price[:, None] - STRIKES, 0)
    assert (np.abs(payoffs.mean(axis=0) - exact) < 3 * stats.sem(payoffs)).all()


@pytest.mark.parametrize(
    ("factors", "jumps", "constant_rate"),
    [
        ([FACTOR], JUMPS, True),
        ([(0.04, 3.0, 0.05, 0.3**0.5, 0.0)], (1.0, -0.05, 0.04, 0.045, 0.0), True),  # w crosses 0
        ([(0.04, 1e-4, 100, 1e-4, 0.3)], JUMPS, True),  # the closed form cancels
        ([(0.04, -0.8, -0.1, 0.4, 0.5)], (1.0, 0.02, 0.04, 0.02, 3.0), True),
        ([FACTOR, (0.01, 0.2, 0.03, 0.15, 0.2)], (), True),
        ([FACTOR, (0.01, 0.2, 0.03, 0.15, 0.2)], JUMPS[:3], True),
        ([FACTOR, (0.01, 0.2, 0.03, 0.15, 0.2)], JUMPS, True),
        ([FACTOR], (20.0, -0.05, 0.04, 1.5), True),
        ([FACTOR], (20.0, -0.05, 0.04, 1.5), False),
        ([FACTOR, (0.01, 0.2, 0.03, 0.15, 0.2)], (20.0, -0.05, 0.04), False),
    ],
)
def test_every_derivative_is_a_difference_of_values(factors, jumps, constant_rate):
    v, law = kernel_arguments(factors, jumps)
    k, maturity = np.array([-0.1, 0.02, 0.2, -0.3]), np.array([0.05, 0.05, 1.2, 1.2])
    point = np.c_[maturity, np.outer([1, 2, 1, 1], v), np.tile(law, (4, 1)), k]

    def kernel(x):
        maturity, variances, laws, k = (a.copy() for a in np.split(x, [1, 1 + len(v), -1], axis=1))
        quotes = k.ravel(), maturity.ravel(), variances
        return affine_slopes(*quotes, laws, np.arange(4), 1e-14, constant_rate, True)

    steps = 1e-6 * np.eye(point.shape[1])
    expected = [(kernel(point + step)[0] - kernel(point - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(kernel(point)[1], expected, rtol=1e-6, atol=2e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("op", "factors", "jumps"),
    [
        (SvcjValues(), [FACTOR], JUMPS),
        (TwoFactorValues(), [FACTOR, (0.01, 0.2, 0.03, 0.15, 0.2)], JUMPS[:3]),
    ],
)
def test_the_models_compiled_ops_take_jumps_at_a_constant_rate(op, factors, jumps):
    (v, law), k, x = kernel_arguments(factors, jumps), np.log(STRIKES / 100), pt.dvector()
    values = op(k, np.full(5, 0.5), np.tile(v, (5, 1)).squeeze(), x, np.arange(5))[0]
    calls = pytensor.function([x], values, mode="NUMBA")(law) + np.maximum(1 - np.exp(k), 0)
    expected = oracles.composite_calls(k, 0.5, factors, np.pad(jumps, (0, 5 - len(jumps))))
    np.testing.assert_allclose(calls, expected, rtol=0, atol=1e-8)


def test_three_factors_with_jumps_at_a_proportional_rate():
    """The exponents of independent factors add up, and the first sets the rate."""
    rng = np.random.default_rng(4)
    factors, jumps = [random_factor(rng) for _ in range(3)], (20.0, -0.05, 0.04)
    v, law = kernel_arguments(factors, jumps)
    for u in (0.3, 4.0, 25.0):
        expected = oracles.heston_exponent_by_ode(u, 0.5, v[0], *law[:4], jumps)
        expected += oracles.composite_exponent(u, 0.5, factors[1:], np.zeros(5))[0]
        assert affine_exponent(u, 0.5, v, law, False) == pytest.approx(expected, rel=1e-8)


def test_without_their_extra_parts_they_are_heston_s_and_bates_s():
    option, (v, kappa, theta, sigma, rho) = (100, STRIKES, [[0.02], [2.0]]), FACTOR
    heston = pricing.heston(*option, *FACTOR, 0.97, False)
    bates = pricing.svj(*option, *FACTOR, *JUMPS[:3], constant_rate=True)
    shares = [(x * v, kappa, x * theta, sigma, rho) for x in (0.3, 0.7)]
    for found, expected in [
        (pricing.svcj(*option, *FACTOR, 0, *JUMPS[1:], 0.97, False), heston),
        (pricing.svcj(*option, *FACTOR, *JUMPS[:3], 0, -1), bates),
        (pricing.two_factor(*option, FACTOR, (0, 1, 0, 0.3, 0), 0.97, False), heston),
        (pricing.two_factor(*option, *shares, 0.97, False), heston),
        (pricing.two_factor(*option, *shares, jumps=JUMPS[:3]), bates),
    ]:
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_laws_at_the_edges_give_prices_free_of_arbitrage():
    rng, strikes = np.random.default_rng(3), np.array([1e-3, 0.7, 0.99, 1, 1.01, 1.5, 50])
    edges = [(0, 1e-4, 2), (0, 1e-3, 50), (0, 0.04), (0, 1e-3, 3), (-1, 0, 1)]
    edges += [(0, 0.5, 30), (-0.5, 0, 0.1), (0, 0.3), (0, 1e-6, 0.5), (-5, 0, 1.9)]
    for _ in range(25):
        tau, law = rng.choice([1e-4, 0.02, 5]), [rng.choice(each) for each in edges]
        second = [rng.choice(each) for each in edges[:5]]
        for calls in (
            pricing.svcj(1, strikes, tau, *law),
            pricing.two_factor(1, strikes, tau, law[:5], second),
        ):
            assert (calls >= np.maximum(1 - strikes, 0)).all()
            assert (calls <= 1 + 1e-12).all()
            assert (np.diff(np.diff(calls) / np.diff(strikes)) > -4e-6).all()


def test_jumps_alone_are_merton_s():
    """No grid is long enough here, since the return has an atom."""
    (intensity, mean, sd), counts = JUMPS[:3], np.arange(25)[:, None]
    growth = np.exp(mean + sd**2 / 2)
    forwards = 100 * growth**counts * np.exp(-intensity * (growth - 1))
    expected = stats.poisson.pmf(counts.ravel(), intensity) @ pricing.black(
        forwards, STRIKES, 1, sd * np.sqrt(counts)
    )
    found = pricing.svcj(100, STRIKES, 1, 0, 1, 0, 0.3, -0.5, intensity, mean, sd, 0, 0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_missing_expired_and_no_options():
    found = pricing.svcj(100, [90, np.nan, 90], [0, 1, 1], *FACTOR, [1, 1, np.nan], *JUMPS[1:])
    np.testing.assert_array_equal(found, [10, np.nan, np.nan])
    assert pricing.two_factor(100, [], 1, FACTOR, FACTOR).shape == (0,)
    assert pricing.svcj(100, 100, 1, *FACTOR, [], *JUMPS[1:]).shape == (0,)
    assert pricing.two_factor(100, 100, 1, FACTOR, FACTOR).shape == ()


@pytest.mark.parametrize(
    ("price", "message"),
    [
        (lambda: pricing.svcj(1, 1, 1, *FACTOR, *JUMPS[:3], -0.1, 0), "variance_jump must be zero"),
        (lambda: pricing.svcj(1, 1, 1, *FACTOR, *JUMPS[:3], 0.1, 10), "must be under 1"),
        (lambda: pricing.two_factor(1, 1, 1, FACTOR, FACTOR[:4]), "second must be a tuple of 5"),
        (lambda: pricing.two_factor(1, 1, 1, 0.04, FACTOR), r"first .*\(v, kappa, theta"),
        (lambda: pricing.two_factor(1, 1, 1, FACTOR, (0.04, 1, -1, 1, 0)), r"kappa \* theta"),
        (lambda: pricing.two_factor(1, 1, 1, FACTOR, FACTOR, jumps=JUMPS), "jumps must be a tuple"),
    ],
)
def test_bad_laws_are_refused_by_name(price, message):
    with pytest.raises(ValueError, match=message):
        price()
