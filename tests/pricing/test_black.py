import mpmath
import numpy as np
import pytest
import QuantLib as ql

from custom_ops.kernels.black import quoted_vols
from zoo import pricing


@pytest.mark.parametrize("call", [True, False])
@pytest.mark.parametrize("strike", [60.0, 100.0, 135.0])
def test_price_and_greeks_against_quantlib(call, strike):
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, strike)
    peer, terms = ql.BlackCalculator(payoff, 100.0, 0.3 * 0.5, 0.97), (100, strike, 0.25, 0.3, 0.97)
    assert pricing.black(*terms, call) == pytest.approx(peer.value(), abs=1e-12)
    assert pricing.delta(*terms, call) == pytest.approx(peer.deltaForward(), abs=1e-12)
    assert pricing.gamma(*terms) == pytest.approx(peer.gammaForward(), abs=1e-12)
    assert pricing.vega(*terms) == pytest.approx(peer.vega(0.25), abs=1e-11)


def test_zero_volatility_gives_the_limits():
    strike = [90, 100, 110]
    assert pricing.black(100, strike, 1, 0).tolist() == [10, 0, 0]
    assert pricing.delta(100, strike, 1, 0).tolist() == [1, 0.5, 0]
    assert pricing.gamma(100, strike, 1, 0).tolist() == [0, np.inf, 0]


def test_implied_volatility_inverts_the_price():
    rng = np.random.default_rng(2)
    vol, tau = np.exp(rng.uniform(-5, 1, 5000)), np.exp(rng.uniform(-6, 2, 5000))
    strike = 100 * np.exp(rng.uniform(-8, 8, 5000) * np.minimum(vol * np.sqrt(tau), 1))
    price = pricing.black(100, strike, tau, vol, 0.95, strike > 100)
    found = pricing.implied_vol(price, 100, strike, tau, 0.95, strike > 100)
    np.testing.assert_allclose(found, vol, rtol=1e-8)


def test_implied_volatility_far_in_the_wing():
    with mpmath.workdps(60):
        d1 = mpmath.log(0.5) / 0.025 + 0.0125
        price = float(mpmath.ncdf(d1) - 2 * mpmath.ncdf(d1 - 0.025))
    assert pricing.implied_vol(price, 1, 2, 1) == pytest.approx(0.025, rel=1e-10)


@pytest.mark.parametrize("deviations", [0, 2, 20, 35])
def test_the_kernels_formula_keeps_its_digits_in_the_wing(deviations):
    """A quote's volatility is found from the model's, which is 1% lower, and the error in vegas."""
    distance = 0.02 * deviations

    def value(total):
        d1 = total / 2 - distance / total
        return mpmath.ncdf(d1) - mpmath.exp(distance) * mpmath.ncdf(d1 - total)

    with mpmath.workdps(60):
        quoted, model = mpmath.mpf(0.02), mpmath.mpf(0.0198)
        error = float((value(quoted) - value(model)) / mpmath.diff(value, quoted))
    found = quoted_vols(*np.array([[distance], [0.0198], [error]]))
    assert found == pytest.approx(0.02, rel=1e-9)


def test_a_volatility_that_does_not_exist_is_nan_for_that_element_alone():
    price = [12.0, 9.0, 100.0, -1.0, np.nan, np.inf, 12.0, 12.0, 10.0]
    vol = pricing.implied_vol(price, [100] * 7 + [-5, 100], 90, [1] * 6 + [0, 1, 1])
    assert pricing.black(100, 90, 1, vol[0]) == pytest.approx(12)
    assert np.isnan(vol[1:-1]).all()
    assert vol[-1] == 0


def test_the_intrinsic_value_to_the_cent_has_no_volatility():
    assert pricing.implied_vol(1576.14, 2076.14, 500, 93 / 360) == 0
    rng = np.random.default_rng(3)
    forward, strike = rng.integers(100, 10**7, (2, 5000))
    for kind in (float, np.float32):
        terms = (np.array([np.abs(forward - strike), forward, strike]) / 100).astype(kind)
        assert (pricing.implied_vol(*terms, 0.25, call=forward > strike) == 0).all()
    assert pricing.implied_vol(1576.15, 2076.14, 500, 93 / 360) > 0.6


def test_a_type_name_is_not_taken_for_a_call():
    with pytest.raises(ValueError, match="True or False"):
        pricing.black(100, 100, 1, 0.2, call="put")
