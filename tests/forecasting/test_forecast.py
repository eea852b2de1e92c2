"""Forecasts after a fit, and the moments of returns."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zoo
from tests.markets import known, small_market
from zoo.analysis import return_moments
from zoo.data._calendar import dates_after

LAW = {"kappa": 5.0, "theta": 0.04, "sigma": 0.4, "rho": -0.7}
TRUTH = LAW | {"mu": 0.08}
DATA = small_market(quotes=False)
V = DATA.truth["v"].iloc[4]


def test_constant_variance_gives_the_lognormal_risks():
    idata = known(DATA, {"mu": 0.08, "theta": 0.09}, None, {"name": "black_scholes"}, 5, "exact")
    table = zoo.forecast(idata, 10, paths=100_000).table
    assert table.index.equals(DATA.prices.index[5:15])
    years = np.arange(1, 11) / 252
    mean, sd, z = 0.035 * years, 0.3 * np.sqrt(years), stats.norm.ppf(0.01)
    np.testing.assert_allclose(table["value_at_risk99"], -np.expm1(mean + z * sd), rtol=0.02)
    shortfall = 1 - np.exp(0.08 * years) * stats.norm.cdf(z - sd) / 0.01
    np.testing.assert_allclose(table["expected_shortfall99"], shortfall, rtol=0.02)


@pytest.mark.parametrize("transition", ["matched", "euler", "exact"])
def test_heston_s_forecast_has_the_model_s_moments(transition):
    paths = 10_000 if transition == "exact" else 40_000
    dates = pd.bdate_range("2021-01-11", periods=30)[:: 10 if transition == "exact" else 1]
    ahead = zoo.forecast(known(DATA, TRUTH, transition=transition), dates, paths=paths)
    tau = 31 / 365 if transition == "exact" else 30 / 252
    last, returns = ahead.table.iloc[-1], ahead.draws["return"][:, -1].to_numpy()
    assert last["variance"] == pytest.approx(0.04 + (V - 0.04) * np.exp(-5 * tau), rel=0.02)
    average = 0.04 + (V - 0.04) * -np.expm1(-5 * tau) / (5 * tau)
    assert last["average_variance"] == pytest.approx(average, rel=0.02)
    assert np.exp(returns).mean() == pytest.approx(np.exp(0.08 * tau), abs=0.002)
    expected = return_moments(tau, **LAW, v=V)
    assert returns.var() == pytest.approx(expected.variance, rel=0.04)
    assert stats.skew(returns) == pytest.approx(expected.skewness, abs=0.1)


def test_jumps_add_their_variance_and_log_volatility_is_normal():
    jumps = {"intensity": 20.0, "jump_mean": -0.03, "jump_sd": 0.04}
    law = {"name": "svj", "constant_rate": True, "pricer": "fourier"}
    returns = zoo.forecast(known(DATA, TRUTH | jumps, law=law), 10).draws["return"][:, -1]
    expected = return_moments(10 / 252, **LAW, v=V).variance + 20 * 0.0025 * 10 / 252
    assert returns.var() == pytest.approx(expected, rel=0.04)

    law = {"name": "loglinear", "pricer": "accurate", "preset": None, "refinement": 1}
    table = zoo.forecast(known(DATA, TRUTH | {"sigma": 3.0}, law=law), 10).table
    keep = (1 - 5 / 252) ** np.arange(11)
    sd = 3 * np.sqrt(np.sum(keep[:10] ** 2) / 252)
    upper = 0.04 * (V / 0.04) ** keep[10] * np.exp(stats.norm.ppf(0.95) * sd)
    assert table["variance_upper"].iloc[-1] == pytest.approx(upper, rel=0.03)


def test_a_real_fit_its_fan_and_bad_arguments(fitted):
    ahead = zoo.forecast(fitted, 5, paths=2000)
    assert ahead.table.equals(zoo.forecast(fitted, 5, paths=2000).table)
    assert "value_at_risk99" in repr(ahead)
    median = zoo.plots.forecast(ahead).axes[1].lines[1].get_ydata()[1:]
    np.testing.assert_allclose(median, 100 * np.sqrt(ahead.table["variance_median"]), rtol=1e-4)
    for options, message in [
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": pd.bdate_range("2020", periods=3)}, "dates after 2021"),
        ({"horizon": pd.to_datetime(["2021-02-26"])}, "further apart"),
        ({"levels": [99]}, "such as 0.99"),
        ({"levels": [0.9999]}, "at least 100,000"),
    ]:
        with pytest.raises(ValueError, match=message):
            zoo.forecast(fitted, **options)


@pytest.mark.parametrize("horizon", [1, 2, 5])
def test_a_short_horizon_over_a_holiday(horizon):
    data = zoo.example("stock").select(end="2023-06")
    data = replace(data, truth={"v": 0 * data.prices + 0.04})
    truth = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.3, "rho": -0.5}
    idata = known(data, truth, size=len(data.prices), transition="matched")
    table = zoo.forecast(idata, horizon, paths=1000).table
    assert table.index.day.tolist() == [3, 5, 6, 7, 10][:horizon]


@pytest.mark.parametrize("every", ["B", "D", "W-WED", "2W-FRI", "ME", "QE", "2B"])
def test_future_dates_continue_the_calendar(every):
    dates = pd.date_range("2020-01-01", periods=40, freq=every)
    assert list(dates_after(dates[:30], 10)) == list(dates[30:])


def test_moments_against_the_corrected_appendix():
    """Das and Sundaram's formulas, with 4 rho^2 in the conditional kurtosis."""
    assert return_moments(1, 2, 0.04, 0.4, -0.7, 0.06, ito=False).kurtosis == pytest.approx(
        5.393, abs=5e-4
    )
    tau = np.array([1 / 252, 1 / 12, 1, 5])
    k, theta, sigma, rho = 4 * tau, 0.04 * tau, 0.5 * tau, -0.6
    e, found = np.exp(k), return_moments(tau, 4, 0.04, 0.5, rho, ito=False)
    skew = 3 * sigma * rho / np.sqrt(k * theta) * (1 - e + k * e) / (k**1.5 * e)
    excess = 1 - e + k * e + 4 * rho**2 * (2 - 2 * e + k + k * e)
    np.testing.assert_allclose(found.skewness, skew, rtol=1e-8)
    np.testing.assert_allclose(found.kurtosis, 3 + 3 * sigma**2 * excess / (theta * k**3 * e))


def test_the_drift_of_minus_half_the_variance_adds_skew():
    found = [return_moments(1, 0.02, 2, 0.1, -0.3, ito=ito).skewness for ito in (True, False)]
    np.testing.assert_allclose(found, [-0.278, -0.032], atol=5e-4)
    assert np.isnan(return_moments(1, [1, np.nan], 0.04, 0.5, 0).kurtosis[1])
    with pytest.raises(ValueError, match="must be positive"):
        return_moments(0, 1, 0.04, 0.5, 0)
