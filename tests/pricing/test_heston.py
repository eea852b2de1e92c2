from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import oracles
from zoo import pricing

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "reference" / "heston_prices.csv")
ORDINARY = {"v": 0.04, "kappa": 1.5, "theta": 0.05, "sigma": 0.6, "rho": -0.6}


def log_uniform(rng, low, high, size):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def test_reference_prices():
    r = REFERENCE
    price = pricing.heston(r.forward, r.strike, r.days / 365, r.v, r.kappa, r.theta, r.sigma, r.rho)
    np.testing.assert_allclose(price / r.forward, r.call / r.forward, rtol=0, atol=1e-11)


def test_random_parameters_from_a_day_to_ten_years():
    rng, n = np.random.default_rng(1), 600
    tau, v = log_uniform(rng, 1 / 365, 10, n), log_uniform(rng, 1e-3, 1.5, n)
    kappa = np.where(rng.random(n) < 0.25, -rng.uniform(0, 2, n), log_uniform(rng, 0.05, 20, n))
    kappa_theta, sigma = log_uniform(rng, 5e-3, 3, n), log_uniform(rng, 0.03, 3, n)
    rho = rng.uniform(-0.98, 0.98, n)
    k = np.clip(rng.uniform(-4, 4, n) * np.sqrt(tau * (v + 0.02)), -4, 4)
    price = pricing.heston(1, np.exp(k), tau, v, kappa, kappa_theta / kappa, sigma, rho)
    rows = zip(k, tau, v, kappa, kappa_theta, sigma, rho, strict=True)
    np.testing.assert_allclose(
        price, [oracles.heston_call(*row) for row in rows], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("days", [3, 30, 365, 1825])
def test_puts_and_discounting_against_quantlib(days):
    today = ql.Date(2, 1, 2024)
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed()))
        for x in (0.05, 0.02)
    )
    process = ql.HestonProcess(
        rate, dividend, ql.QuoteHandle(ql.SimpleQuote(100)), *ORDINARY.values()
    )
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-13, 100_000)
    tau = days / 365
    for strike in (85, 100, 110):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
        option.setPricingEngine(engine)
        forward, discount = 100 * np.exp(0.03 * tau), np.exp(-0.05 * tau)
        price = pricing.heston(forward, strike, tau, **ORDINARY, discount=discount, call=False)
        assert price == pytest.approx(option.NPV(), abs=1e-8)


@pytest.mark.parametrize("kappa", [-3.0, -0.5, -1e-9, 0.0, 1e-9, 1e-3, 2.0, 300.0])
@pytest.mark.parametrize("sigma", [0.0, 1e-12])
def test_no_volatility_of_variance_is_black(kappa, sigma):
    tau, strike = np.array([[1 / 365], [0.25], [2.0]]), np.array([70, 98, 100, 130])
    theta = np.copysign(0.09, kappa)
    weight = -np.expm1(-kappa * tau) / (kappa * tau) if kappa else 1.0
    vol = np.sqrt(theta + (0.04 - theta) * weight)
    price = pricing.heston(100, strike, tau, 0.04, kappa, theta, sigma, -0.7)
    np.testing.assert_allclose(price, pricing.black(100, strike, tau, vol), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("k", "tau", "v", "kappa", "theta", "sigma", "rho"),
    [
        (0.05, 1.0, 1e-7, 1e-3, 1e-4, 2.0, -0.5),
        (-0.1, 0.5, 0.04, 1.0, 0.04, 2.0, -1.0),
        (0.1, 2.0, 0.01, 0.5, 0.01, 1.5, 1.0),
    ],
)
def test_integrands_that_hardly_decay(k, tau, v, kappa, theta, sigma, rho):
    def integrand(t):
        # A tilted contour, on which the integrand does decay.
        u = t * tilt
        q, b = u * u + 0.25, kappa - rho * sigma * (0.5 + 1j * u)
        d = mpmath.sqrt(b * b + sigma**2 * q)
        g, decay = (b - d) / (b + d), mpmath.exp(-d * tau)
        exponent = kappa * theta * ((b - d) * tau - 2 * mpmath.log((1 - g * decay) / (1 - g)))
        exponent += v * (b - d) * (1 - decay) / (1 - g * decay)
        return (mpmath.exp(exponent / sigma**2 - 1j * u * k) / q * tilt).real

    tilt = mpmath.expj(-0.2 * np.sign(k + rho * (v + kappa * theta * tau) / sigma))
    call = 1 - np.exp(k / 2) / np.pi * float(mpmath.quad(integrand, [0, *4.0 ** np.arange(9)]))
    price = pricing.heston(1, np.exp(k), tau, v, kappa, theta, sigma, rho)
    assert price == pytest.approx(call, abs=1e-9)


def zero_or(low, high):
    return st.just(0.0) | st.floats(np.log(low), np.log(high)).map(np.exp)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    tau=zero_or(1e-5, 30),
    v=zero_or(1e-8, 10),
    kappa=st.floats(-5, 100),
    theta=zero_or(1e-6, 4),
    sigma=zero_or(1e-8, 8),
    rho=st.floats(-1, 1),
)
def test_prices_respect_the_bounds_at_any_strike(tau, v, kappa, theta, sigma, rho):
    strike = np.array([1e-9, 1e-3, 0.5, 1.0, 1.5, 30.0, 1e6])
    call = pricing.heston(1, strike, tau, v, kappa, np.copysign(theta, kappa), sigma, rho)
    assert (np.maximum(1 - strike, 0) <= call).all()
    assert (call <= 1 + 1e-15).all()
    assert (np.diff(call) <= 1e-8).all()


def test_no_variance_or_no_time_leaves_the_intrinsic_value():
    assert pricing.heston(100, [90, 110], 0, **ORDINARY).tolist() == [10, 0]
    assert pricing.heston(100, [90, 110], 1, 0, 2, 0, 0.5, 0, call=False).tolist() == [0, 10]


def test_broadcasting_scalars_and_missing_values():
    v, strike = np.array([0.01, np.nan, 0.09])[:, None], np.array([95, 105])
    table = pricing.heston(100, strike, 0.5, **ORDINARY | {"v": v}, call=[False, True])
    alone = pricing.heston(100, 95, 0.5, **ORDINARY | {"v": 0.09}, call=False)
    assert np.isnan(table).tolist() == [[False] * 2, [True] * 2, [False] * 2]
    assert isinstance(alone, float)
    assert table[2, 0] == pytest.approx(alone, abs=1e-10)
    assert pricing.heston(100, [], 0.5, **ORDINARY).shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"v": -1}, "v must"),
        ({"rho": 1.1}, "rho"),
        ({"sigma": -1}, "sigma"),
        ({"kappa": -1}, "theta"),
    ],
)
def test_invalid_parameters_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        pricing.heston(100, 100, 1, **ORDINARY | change)


@pytest.mark.parametrize("call", [True, False])
def test_greeks_against_finite_differences(call):
    strike, tau, h = np.array([20, 85, 100, 115, 900]), np.array([[0.05], [1.5]]), 0.01

    def price(forward=100, vol=0.2):
        return pricing.heston(
            forward, strike, tau, **ORDINARY | {"v": vol**2}, discount=0.9, call=call
        )

    greeks = pricing.heston_greeks(100, strike, tau, **ORDINARY, discount=0.9, call=call)
    up, down = price(100 + h), price(100 - h)
    np.testing.assert_allclose(greeks.delta, (up - down) / (2 * h), atol=1e-6)
    np.testing.assert_allclose(greeks.gamma, (up - 2 * price() + down) / h**2, atol=1e-6)
    np.testing.assert_allclose(
        greeks.vega, (price(vol=0.2001) - price(vol=0.1999)) / 2e-4, atol=1e-5
    )
