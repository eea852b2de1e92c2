"""A model of one's own with parameters that vary by date, or with a further observation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import zoo
from tests.markets import ALL
from zoo import blocks, ops, pricing
from zoo.forecasting import Filter
from zoo.results import Fit
from zoo.sampling._finishing import collect, finish

pytestmark = pytest.mark.usefixtures("no_laplace")

KAPPA, THETA, SIGMA, RHO, BETA, SIZE = 5.0, 0.04, 0.4, -0.6, 0.5, 40
TRUTH = {"mu": 0.05, "kappa": KAPPA, "theta": THETA, "sigma": SIGMA, "rho": RHO, "lam": 0.0}
MARKET = zoo.simulate("heston", TRUTH | {"error_scale": 0.005}, SIZE + 5, random_seed=1)
DATES, V = MARKET.prices.index, MARKET.truth["v"]
PAST = MARKET.select(end=DATES[SIZE - 1], **ALL)
X = pd.Series(np.cos(np.arange(len(DATES))), DATES)
LEVEL = THETA * np.exp(BETA * X)
RETURNS_ALONE = replace(MARKET, quotes=MARKET.quotes[:0])


def model_with(level, observe=lambda v: None, quotes=PAST.quotes, **jumps):
    """Heston's, where `level` gives theta on each date."""
    data = replace(PAST, quotes=quotes)
    with pm.Model(coords={"day": DATES[:SIZE:2]}) as model:
        theta = level(pm.LogNormal("theta"), pm.Normal("beta"))
        v = blocks.variance_path(data, lambda v: KAPPA * (theta[:-1] - v), lambda v: SIGMA * v**0.5)
        blocks.returns(v, 0.05, RHO, **{name: x(theta) for name, x in jumps.items()})
        own = theta[DATES.get_indexer(quotes["date"])]
        price = ops.heston(
            **blocks.contracts(data, v), kappa=KAPPA, theta=own, sigma=SIGMA, rho=RHO
        )
        blocks.quotes(data, price, error_scale=0.005)
        observe(v)
    return model


def covariate(theta, beta):
    x = pm.Data("x", X[:SIZE].to_numpy())
    return pm.Deterministic("level", theta * pm.math.exp(beta * x))


def at_the_truth(model, **others):
    truth = {"theta": THETA, "beta": BETA, "v": V[:SIZE].to_numpy(), **others}
    drawn = {name: np.broadcast_to(x, (1, 50, *np.shape(x))) for name, x in truth.items()}
    idata, cautions = collect(model, {"posterior": drawn}, xr.Dataset(), []), []
    finish(idata, model, {}, cautions, brief=True)
    assert not [x for x in cautions if "failed" in x]
    return idata


def heston_prices(options, v, theta):
    terms = options["forward"], options["strike"], options["maturity"]
    return pricing.heston(*terms, v, KAPPA, theta, SIGMA, RHO, call=options["type"] == "call")


@pytest.fixture
def varying(tmp_path):
    zoo.save(at_the_truth(model_with(covariate)), tmp_path / "fit.nc")
    return zoo.load(tmp_path / "fit.nc")


def test_each_date_s_options_take_that_date_s_parameters(varying):
    table = zoo.analysis.pricing_errors(varying)
    expected = heston_prices(table, V[table["date"]].to_numpy(), LEVEL[table["date"]].to_numpy())
    np.testing.assert_allclose(table["model_price"], expected, atol=1e-6)
    smile = zoo.analysis.smile(varying, DATES[3])
    prices = heston_prices(smile, V.iloc[3], LEVEL.iloc[3])
    terms = smile["forward"], smile["strike"], smile["maturity"]
    vols = pricing.implied_vol(prices, *terms, call=smile["type"] == "call")
    np.testing.assert_allclose(smile["median"], vols, atol=1e-5)


def test_residuals_and_checks_take_each_step_s_parameters(varying):
    v, level = V[:SIZE].to_numpy(), LEVEL[: SIZE - 1].to_numpy()
    mean = level + (v[:-1] - level) * np.exp(-KAPPA / 252)
    shocks = (v[1:] - mean) / (SIGMA * np.sqrt((v[1:] + v[:-1]) / 2 / 252))
    np.testing.assert_allclose(zoo.analysis.residuals(varying)["variance"], shocks, atol=0.05)
    checks = {"variance_shock_scale", "return_shock_scale", "error_kurtosis"}
    assert checks <= set(zoo.diagnose(varying).expected)
    assert zoo.analysis.derived(varying)["half_life"].mean() == pytest.approx(np.log(2) / KAPPA)


@pytest.mark.parametrize("future", [{"x": [4, 4, -3, 4, 0]}, {"x": X}, {"x": 3}, "last"])
def test_a_forecast_follows_the_future_values(varying, future):
    later = X.iloc[SIZE - 1] if future == "last" else future["x"]
    later = np.broadcast_to(later[SIZE:] if later is X else later, 5)
    expected = [V.iloc[SIZE - 1]]
    for level in THETA * np.exp(BETA * np.r_[X.iloc[SIZE - 1], later[:-1]]):
        expected.append(level + (expected[-1] - level) * np.exp(-KAPPA / 252))
    table = zoo.forecast(varying, DATES[SIZE:], paths=2000, future=future).table
    np.testing.assert_allclose(table["variance"], expected[1:], rtol=2e-3)


def test_a_rate_of_jumps_may_vary():
    jumps = {"jump_rate": lambda x: 100 * x[1:], "jump_mean": lambda _: 0, "jump_sd": lambda _: 0.1}
    idata = at_the_truth(model_with(covariate, **jumps))
    table = zoo.forecast(idata, DATES[SIZE:], paths=2000, future={"x": X}).table
    np.testing.assert_allclose(table["total_variance"] - table["variance"], LEVEL[SIZE:], rtol=1e-6)
    assert zoo.analysis.jumps(idata)["probability"].between(0, 1).all()


def test_predictions_prices_and_hedges_follow_the_future_values(varying):
    table = zoo.predict(varying, MARKET, forwards="same_day", future={"x": 4}, draws=20)
    first = table[table["date"] == DATES[SIZE]]
    expected = heston_prices(first, V.iloc[SIZE - 1], THETA * np.exp(4 * BETA))
    np.testing.assert_allclose(first["model_price"], expected, rtol=0.1)
    option = zoo.price(varying, {"strike": 100, "days": 60})
    expected = heston_prices(option, V.iloc[SIZE - 1], LEVEL.iloc[SIZE - 1])
    np.testing.assert_allclose(option["model_price"], expected, rtol=1e-5)
    alone = zoo.hedge(varying, MARKET, draws=2).ratios
    every = zoo.hedge(varying, MARKET, draws=2, every_date=True, future={"x": X}).ratios
    np.testing.assert_allclose(every["ratio"][: len(alone)], alone["ratio"])
    assert every["date"].nunique() == 6


def test_a_tool_asks_for_what_it_cannot_know(varying):
    with pytest.raises(zoo.DataError, match=r'vary with x.*future=\{"x"'):
        zoo.forecast(varying, 5)
    with pytest.raises(zoo.DataError, match="not known for 2021-03-05"):
        zoo.predict(varying, MARKET, future={"x": X[:-1]})
    with pytest.raises(ValueError, match=r"no dated values named 'y'\. It has x"):
        zoo.predict(varying, MARKET, future={"y": 1})
    with pytest.raises(zoo.DataError, match="each of the 5 new dates"):
        zoo.predict(varying, MARKET, future={"x": [1, 2]})


def test_regimes_keep_their_last_parameter():
    def regimes(theta, beta):
        return pm.math.stack([theta, theta * pm.math.exp(beta)])[np.arange(SIZE) // 20]

    idata, level = at_the_truth(model_with(regimes)), THETA * np.exp(BETA)
    found = zoo.forecast(idata, 21, paths=2000, future="last").table["variance"].iloc[-1]
    assert found == pytest.approx(level + (V.iloc[SIZE - 1] - level) * np.exp(-KAPPA / 12), 2e-3)


def test_a_regime_s_index_takes_future_values_with_the_model_s_lag():
    def regimes(theta, beta):
        regime = pm.Data("regime", np.arange(SIZE) % 2)
        return pm.math.stack([theta, 10 * theta * pm.math.exp(beta)])[regime]

    idata, expected = at_the_truth(model_with(regimes)), [V.iloc[SIZE - 1]]
    for level in THETA * (10 * np.exp(BETA)) ** np.array([1, 0, 0, 1, 0]):
        expected.append(level + (expected[-1] - level) * np.exp(-KAPPA / 252))
    found = zoo.forecast(idata, DATES[SIZE:], paths=2000, future={"regime": [0, 0, 1, 0, 0]})
    np.testing.assert_allclose(found.table["variance"], expected[1:], rtol=2e-3)
    with pytest.raises(zoo.DataError, match="values of regime, a parameter has no value"):
        zoo.forecast(idata, 5, future={"regime": 2})


SEEN = V[:SIZE].to_numpy()
OBSERVATIONS = {
    "each date": (
        lambda v: pm.LogNormal("rv", pm.math.log(v), 0.01, observed=SEEN, dims="date"),
        V,
    ),
    "some dates": (
        lambda v: pm.StudentT(
            "rv", nu=30, mu=pm.math.log(v)[::2], sigma=0.01, observed=np.log(SEEN[::2]), dims="day"
        ),
        np.log(V),
    ),
    "each step": (
        lambda v: pm.Gamma(
            "rv", 1e4, 1e4 * v[:-1] ** 0.5 / v[1:], observed=SEEN[1:] / SEEN[:-1] ** 0.5
        ),
        V / V.shift() ** 0.5,
    ),
}


def filtered(idata, future):
    tracker = Filter(Fit(idata), RETURNS_ALONE, future=future)
    days = tracker.run(tracker.batches(10)[0], np.random.default_rng(1))
    return np.array([day.v.mean() for day in days])


@pytest.mark.parametrize("name", OBSERVATIONS)
def test_the_filter_learns_from_a_further_observation(name):
    observe, values = OBSERVATIONS[name]
    idata = at_the_truth(model_with(covariate, observe))
    np.testing.assert_allclose(filtered(idata, {"x": X, "rv": values}), V[SIZE:], rtol=0.02)
    assert np.abs(filtered(idata, {"x": X}) / V[SIZE:] - 1).max() > 0.05


def test_the_filter_learns_from_an_observation_added_to_a_zoo_model():
    with zoo.heston(replace(PAST, quotes=PAST.quotes[:0]), TRUTH) as model:
        pm.LogNormal("rv", pm.math.log(model["v"]) + pm.Normal("beta"), 0.01, observed=SEEN)
    idata = at_the_truth(model)
    del idata["posterior"]["theta"]
    values = (V * np.exp(BETA)).drop(DATES[SIZE + 1])
    found = filtered(idata, {"rv": values})
    np.testing.assert_allclose(np.delete(found, 1), np.delete(V[SIZE:], 1), rtol=0.02)


def test_an_observation_of_many_dates_is_refused_by_name():
    def weekly(v):
        pm.Normal("rv", v.reshape((-1, 5)).mean(axis=1), 0.01, observed=SEEN[::5])

    idata = at_the_truth(model_with(covariate, weekly))
    with pytest.raises(ValueError, match="cannot follow rv"):
        zoo.predict(idata, MARKET, future={"x": X, "rv": V})


def test_values_that_cannot_be_meant_are_refused():
    idata = at_the_truth(model_with(covariate, OBSERVATIONS["each date"][0]))
    mistakes = {
        "same units": V / 252,
        "rv of 2021-03-01 no probability": -V,
        "times in UTC": V.tz_localize("Asia/Taipei").tz_convert("UTC"),
    }
    for message, values in mistakes.items():
        with pytest.raises(zoo.DataError, match=message):
            filtered(idata, {"x": X, "rv": values})
    as_text = filtered(idata, {"x": X, "rv": V.set_axis(DATES.strftime("%Y-%m-%d"))})
    np.testing.assert_array_equal(as_text, filtered(idata, {"x": X, "rv": V}))


def test_an_observation_of_some_steps_is_dated_by_their_ends():
    def lagged(v):
        pm.LogNormal("rv", pm.math.log(v[:-1])[3:], 0.2, observed=SEEN[3:-1])

    series = at_the_truth(model_with(covariate, lagged))["series"].to_dataset()
    (values,) = series.filter_by_attrs(label="rv").values()
    np.testing.assert_array_equal(values[4:], SEEN[3:-1])


def test_a_covariate_that_the_model_moves_is_not_taken_for_the_series():
    def two_dates_back(theta, beta):
        x = pm.Data("x", X[:SIZE].to_numpy())
        return theta * pm.math.exp(beta * x[np.maximum(np.arange(SIZE) - 2, 0)])

    with pytest.raises(ValueError, match=r"no dated values named 'x'\. It has x as series"):
        zoo.forecast(at_the_truth(model_with(two_dates_back)), 5, future={"x": X})
