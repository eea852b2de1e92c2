"""Prices with jumps: the Fourier price, the generalised Black-Scholes formula and its schemes."""

import mpmath
import numpy as np
import pytest
import QuantLib as ql
from scipy import integrate, stats

from tests import oracles
from zoo import pricing
from zoo.pricing import Premia

LAW = {"kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.6}
JUMPS = {"intensity": 30.0, "jump_mean": -0.06, "jump_sd": 0.05}
# Yoon's Set2, annual and decimal, with v at its mean.
SET2 = (0.0487116, 4.788, 0.0487116, 0.5544, -0.569)


def call_at_thirty_digits(k, tau, v, kappa, theta, sigma, rho, intensity, m, s):
    """Gil-Pelaez's two probabilities, from the textbook characteristic function."""

    def transform(u):
        jump = mpmath.exp(1j * u * m - (u * s) ** 2 / 2) - 1 - 1j * u * mpmath.expm1(m + s * s / 2)
        c, b = -(u * u + 1j * u) / 2 + intensity * jump, kappa - 1j * u * rho * sigma
        d = mpmath.sqrt(b * b - 2 * sigma**2 * c)
        g, e = (b - d) / (b + d), mpmath.exp(-d * tau)
        level = kappa * theta * ((b - d) * tau - 2 * mpmath.log((1 - g * e) / (1 - g)))
        return mpmath.exp((level + v * (b - d) * (1 - e) / (1 - g * e)) / sigma**2)

    def integrand(u):
        return (
            mpmath.exp(-1j * u * k) * (transform(u - 1j) - mpmath.exp(k) * transform(u))
        ).imag / u

    with mpmath.workdps(30):
        m, s, sigma = map(mpmath.mpf, (m, s, sigma))
        ends = [0, *np.geomspace(1, 3000, 25)]
        total = mpmath.quad(integrand, ends, method="gauss-legendre")
        return float((1 - mpmath.exp(k)) / 2 + total / mpmath.pi)


@pytest.mark.parametrize(
    "case",
    [
        (-0.1, 7 / 365, 0.04, 5, 0.04, 0.5, -0.6, 30, -0.06, 0.05),
        (0.05, 0.25, 0.015, 3.3, 0.03, 0.3, -0.53, 12.3, -0.21, 0.0387),
        (0.4, 3.0, 0.09, 1.0, 0.06, 1.2, 0.3, 200, 0.02, 0.01),
    ],
)
def test_the_fourier_price_against_thirty_digits(case):
    price = pricing.svj(1, np.exp(case[0]), *case[1:])
    assert price == pytest.approx(call_at_thirty_digits(*case), abs=1e-11)


@pytest.mark.parametrize("constant_rate", [False, True])
def test_random_parameters_from_a_day_to_ten_years(constant_rate):
    rng = np.random.default_rng(1)
    low, high = [1 / 365, 2e-3, 5e-3, 0.05, 0.5, 1e-3], [10, 1, 2, 2.5, 300, 0.3]
    for _ in range(150):
        tau, v, kappa_theta, sigma, intensity, s = np.exp(rng.uniform(np.log(low), np.log(high)))
        kappa, rho, m = rng.uniform([-1, -0.95, -0.3], [10, 0.95, 0.2])
        k = np.clip(rng.uniform(-4, 4) * np.sqrt(tau * (v + 0.02)), -3, 3)
        jumps = intensity / (20 if constant_rate else 1), m, s
        law = kappa, kappa_theta / kappa, sigma, rho, *jumps
        price = pricing.svj(1, np.exp(k), tau, v, *law, constant_rate=constant_rate)
        expected = oracles.heston_call(
            k, tau, v, kappa, kappa_theta, sigma, rho, jumps, constant_rate
        )
        assert price == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("days", [5, 60, 730])
def test_a_constant_rate_against_quantlib_s_bates_engine(days):
    today = ql.Date(2, 1, 2024)
    ql.Settings.instance().evaluationDate = today
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed()))
        for x in (0.05, 0.02)
    ]
    spot, tau, jumps = ql.QuoteHandle(ql.SimpleQuote(100)), days / 365, (1.5, -0.08, 0.1)
    process = ql.BatesProcess(*curves, spot, 0.03, *LAW.values(), *jumps)
    engine = ql.BatesEngine(ql.BatesModel(process), 1e-12, 100_000)
    forward, discount = 100 * np.exp(0.03 * tau), np.exp(-0.05 * tau)
    for strike in (80, 100, 112):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
        option.setPricingEngine(engine)
        terms = forward, strike, tau, 0.03, *LAW.values(), *jumps, discount, False
        assert pricing.svj(*terms, constant_rate=True) == pytest.approx(option.NPV(), abs=1e-8)


@pytest.mark.parametrize(("v", "jump_sd"), [(0.04, 0.1), (1e-4, 0.0), (0.0, 0.05)])
def test_a_constant_variance_gives_merton_s_series(v, jump_sd):
    # Many jumps of one size make the characteristic function die and revive.
    n, strike, size = np.arange(150)[:, None], np.array([0.7, 1, 1.3]), -0.04 + jump_sd**2 / 2
    forward = np.exp(n * size - 20 * np.expm1(size))
    terms = pricing.black(forward, strike, 1, np.sqrt(v + n * jump_sd**2))
    price = pricing.svj(1, strike, 1, v, 0, 0, 0, 0, 20, -0.04, jump_sd, constant_rate=True)
    np.testing.assert_allclose(price, (stats.poisson.pmf(n, 20) * terms).sum(axis=0), atol=1e-9)


def test_no_jumps_is_heston_and_bad_jumps_are_named():
    terms = 100, [80, 100, 130], 0.4, 0.03, *LAW.values()
    np.testing.assert_allclose(
        pricing.svj(*terms, 0, -0.1, 0.1), pricing.heston(*terms), atol=1e-10
    )
    assert np.isnan(pricing.svj(*terms, np.nan, 0, 0.1)).all()
    for function in (pricing.svj, pricing.gbs, pricing.gbs_gamma):
        with pytest.raises(ValueError, match="jump_sd must be zero or positive"):
            function(*terms, 1, 0, -0.1)


def test_the_formula_with_premia_agrees_with_the_risk_neutral_fourier_price():
    premia, strike, call = Premia(3, 0.4, 0.2), np.array([88, 100, 108]), [False, True, True]
    law = pricing.risk_neutral(**LAW, **JUMPS, premia=premia)

    def exact(forward=100, vol=0.18, rho=-0.6):
        return pricing.svj(
            forward, strike, 0.2, vol**2, **law | {"rho": rho}, discount=0.9, call=call
        )

    settings = {"paths": 30_000, "steps_per_year": 25_000, "random_seed": 1, "premia": premia}
    found = pricing.gbs(
        100, strike, 0.2, 0.18**2, **LAW, **JUMPS, discount=0.9, call=call, **settings
    )
    expected = {
        "price": exact(),
        "delta": (exact(100.01) - exact(99.99)) / 0.02,
        "gamma": (exact(100.01) - 2 * exact() + exact(99.99)) / 1e-4,
        "vega": (exact(vol=0.1801) - exact(vol=0.1799)) / 2e-4,
    }
    for name, value in expected.items():
        error = getattr(found.greeks_se, name)
        assert (np.abs(getattr(found.greeks, name) - value) < 3.5 * error).all()
        assert (error < 0.015 * np.abs(value)).all()
    in_rho = (exact(rho=-0.599) - exact(rho=-0.601)) / 0.002
    greeks, error = found.greeks, found.greeks_se
    gap = greeks.stock_effect + greeks.volatility_effect - in_rho
    assert (np.abs(gap) < 3.5 * (error.stock_effect + error.volatility_effect)).all()
    plain = pricing.svj(100, strike, 0.2, 0.18**2, **LAW, **JUMPS, discount=0.9, call=call)
    assert (np.abs(plain - found.price) > 30 * found.se).all()


def test_the_standard_error_is_the_spread_over_seeds():
    runs = [pricing.gbs(1, 1.05, 0.05, 0.04, **LAW, paths=400, random_seed=i) for i in range(200)]
    spread = np.std([run.price for run in runs])
    assert np.mean([run.se for run in runs]) == pytest.approx(spread, rel=0.15)


def test_paths_need_feller_and_expiry_pays_the_intrinsic_value():
    with pytest.raises(ValueError, match="2 kappa theta >= sigma"):
        pricing.gbs(1, 1, 1, 0.04, **LAW | {"sigma": 1})
    terms = 100, [90, 110, np.nan], 0, 0.04, *LAW.values()
    for price in (pricing.gbs(*terms, random_seed=1).price, pricing.gbs_gamma(*terms)):
        np.testing.assert_allclose(price, [10, 0, np.nan], atol=1e-9)


def test_equilibrium_premia_against_the_marginal_utility():
    jump = stats.multivariate_normal([-0.05, -0.02], [[0.0016, 0.0006], [0.0006, 0.0009]])

    def mean(power):
        def weighted(x):
            return np.exp(x @ [power, -4]) * jump.pdf(x)

        return integrate.cubature(weighted, [-0.5, -0.4], [0.4, 0.4], rtol=1e-10).estimate - 1

    endowment = {"endowment_loading": -0.2, "endowment_jump": (-0.02, 0.03, 0.5)}
    premia = pricing.equilibrium_premia(4, -0.6, -0.05, 0.04, **endowment)
    assert premia == pytest.approx((0.8, mean(0), mean(1)), abs=1e-8)
    # If the asset is the endowment, power utility is Esscher's transform.
    premia = pricing.equilibrium_premia(4, -0.6, -0.06, 0.05)
    law = pricing.risk_neutral(**LAW, **JUMPS, premia=premia)
    assert law["jump_mean"] == pytest.approx(-0.06 - 4 * 0.05**2)
    assert law["kappa"] == pytest.approx(5 - 4 * 0.6 * 0.5)


# 100 log(scheme / Fourier) at moneyness -0.09, 0 and 0.09, computed apart from 65,536 Sobol points.
SCHEME_ERRORS = {
    20: ([22.9, -4.3, -1.3], [-0.8, 0.1, 0.0]),
    40: ([2.5, -6.2, -2.7], [0.0, 0.2, 0.0]),
    60: ([-4.5, -6.7, -3.4], [0.5, 0.4, 0.0]),
    120: ([-7.7, -5.7, -3.5], [1.3, 0.7, 0.2]),
    180: ([-5.9, -4.2, -2.9], [1.5, 0.9, 0.3]),
    240: ([-4.2, -3.1, -2.3], [1.6, 1.0, 0.4]),
}


@pytest.mark.filterwarnings("ignore:The gamma scheme is outside")
@pytest.mark.parametrize("days", SCHEME_ERRORS)
def test_each_scheme_s_error(days):
    terms = 1, np.exp([0.09, 0, -0.09]), days / 252, *SET2
    errors = [np.log(pricing.gbs_gamma(*terms, scheme=i) / pricing.heston(*terms)) for i in (1, 2)]
    np.testing.assert_allclose(100 * np.array(errors), SCHEME_ERRORS[days], atol=0.06)
    assert np.abs(errors[1]).max() < 0.02


@pytest.mark.parametrize("constant_rate", [False, True])
def test_the_second_scheme_with_jumps_for_puts_too(constant_rate):
    jumps = JUMPS | {"intensity": 1.5} if constant_rate else JUMPS
    terms = {"maturity": [[0.1], [0.5]], "v": 0.03, "call": [False, False, True], **LAW, **jumps}
    found, exact = (
        function(100, [88, 100, 106], **terms, constant_rate=constant_rate)
        for function in (pricing.gbs_gamma, pricing.svj)
    )
    np.testing.assert_allclose(found, exact, rtol=0.02)


def test_a_scheme_outside_its_range_says_so():
    with pytest.warns(RuntimeWarning, match="1 of 1 prices are over 5%"):
        pricing.gbs_gamma(1, np.exp(0.09), 20 / 252, *SET2, scheme=1)
    with pytest.raises(ValueError, match="positive sigma"):
        pricing.gbs_gamma(1, 1, 1, 0.04, **LAW | {"sigma": 0})
