"""Chapter 2 of Yoon (2008)."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import zoo
from tests import oracles
from zoo import analysis, pricing
from zoo.analysis._modified import cross_validated_bandwidth, smooth

CURVE = np.polynomial.Polynomial([0, 0.04, -0.3])


def market(noise=0.0):
    """Two years of monthly quotes that are exactly modified Black-Scholes, up to the noise."""
    rng, dates = np.random.default_rng(1), pd.date_range("2021", periods=24, freq="BMS")
    spot = pd.Series(100 * np.exp(0.03 * rng.normal(size=24).cumsum()), dates)
    x = np.tile(np.linspace(-0.08, 0.08, 9), 24)
    forward, vol = 1.01 * spot.to_numpy().repeat(9), rng.uniform(0.2, 0.3, 24).repeat(9)
    strike, moved = forward * np.exp(-x), forward * np.exp(CURVE(x) + noise * rng.normal(size=216))
    price = pricing.black(moved, strike, 30 / 365, vol, 0.99) - (x > 0) * 0.99 * (forward - strike)
    terms = {"date": dates.repeat(9), "days": 30, "strike": strike, "price": price}
    terms |= {"type": np.where(x > 0, "put", "call"), "forward": forward, "discount": 0.99}
    return zoo.read_market(spot, pd.DataFrame(terms))


def test_the_implied_stock_price_is_the_planted_one():
    data = market()
    table = analysis.implied_stock(data)
    np.testing.assert_allclose(table["log_ratio"], CURVE(table["log_moneyness"]), atol=1e-9)
    spot = data.prices[table["date"]].to_numpy()
    np.testing.assert_allclose(table["implied_stock"] / spot, np.exp(table["log_ratio"]))


@pytest.mark.parametrize("method", ["price", "relative", "log_ratio", "kernel"])
def test_each_method_finds_the_curve_and_a_flat_modified_smile(method):
    fitted = analysis.modified_black_scholes(market().select(end="2021", per_expiry=9), method)
    x = np.linspace(-0.06, 0.06, 7)
    np.testing.assert_allclose(fitted.log_ratio(x), CURVE(x), atol=1e-6)
    table = fitted.predict(market()).query("abs(log_moneyness) < 0.07")
    np.testing.assert_allclose(table["modified_vol"], table["atm_vol"], atol=1e-5)
    np.testing.assert_allclose(table["modified_price"], table["call_price"], atol=1e-4)


def test_each_loss_wins_in_sample_on_its_own_measure():
    table = analysis.modified_black_scholes_errors(market(noise=5e-4))
    assert [str(x) for x in table.loc["out"].index.unique("period")] == ["2022"]
    best = table.loc["in"].drop(columns="kernel").idxmin(axis=1)
    assert best.tolist() == best.index.get_level_values("error").tolist()
    inside, outside = table.loc["in"].loc["2022"], table.loc["out"].loc["2022"]
    assert outside.loc["price", "price"] > inside.loc["price", "price"]
    assert (outside["price"] < outside["black_scholes"]).all()


def test_the_bandwidth_minimises_the_leave_one_out_error():
    rng = np.random.default_rng(3)
    x = rng.uniform(-1, 1, 80)
    y = np.sin(4 * x) + 0.2 * rng.normal(size=80)

    def estimate(x, y, width, at):
        return np.average(y, weights=np.exp(-((x - at) ** 2) / (2 * width**2)))

    def loss(width):
        rest = [(np.delete(x, i), np.delete(y, i), width, x[i]) for i in range(80)]
        return np.sum((y - [estimate(*each) for each in rest]) ** 2)

    best = optimize.minimize_scalar(loss, bounds=(0.02, 0.5)).x
    assert cross_validated_bandwidth(x, y) == pytest.approx(best, rel=0.02)
    assert smooth(x, y, 0.1, np.array([0.3])) == pytest.approx(estimate(x, y, 0.1, 0.3))


def test_the_two_leverage_effects_add_up_and_cancel_at_the_money():
    table = analysis.leverage_effects(
        [-0.08, 0, 0.08], 0.1, 0.04, 5, 0.04, 0.5, -0.6, random_seed=1
    )
    for (tau, x), row in table.iterrows():
        high, low = (
            oracles.heston_call(-x, tau, 0.04, 5, 0.2, 0.5, -0.6 + h) for h in (1e-4, -1e-4)
        )
        assert abs(row["total"] - (high - low) / 2e-4) < 4 * row["stock_effect_se"]
    assert (table["volatility_effect"] > 0).all()
    assert abs(table.loc[(0.1, 0), "total"]) < 0.1 * table.loc[(0.1, 0), "volatility_effect"]


def test_mincer_zarnowitz_against_a_plain_regression():
    data = zoo.example("simulated")
    forecast = data.truth["v"].iloc[::2]
    found, squares = analysis.mincer_zarnowitz(forecast, data, 5), data.returns.to_numpy() ** 2
    at = np.arange(0, len(squares) - 4, 2)
    y = np.array([squares[i : i + 5].sum() * 252 / 5 for i in at])
    x = np.c_[np.ones(len(at)), forecast.to_numpy()[: len(at)]]
    hat = np.linalg.pinv(x)
    errors, kernel = y - x @ hat @ y, np.maximum(1 - np.abs(at[:, None] - at) / 10, 0)
    se = np.sqrt(np.diag(hat @ (kernel * np.outer(errors, errors)) @ hat.T))
    expected = [*hat @ y, *se, np.corrcoef(x[:, 1], y)[0, 1] ** 2, len(at)]
    np.testing.assert_allclose(found.iloc[:6], expected)
    assert found["p_value"] > 0.01 > analysis.mincer_zarnowitz(2 * forecast, data, 5)["p_value"]


def test_bad_input_is_named():
    data = market()
    with pytest.raises(zoo.DataError, match="with quotes"):
        analysis.implied_stock(zoo.read_market(data.prices))
    with pytest.raises(ValueError, match="method must be one of"):
        analysis.modified_black_scholes(data, "ols")
    with pytest.raises(zoo.DataError, match="too few different quotes"):
        analysis.modified_black_scholes(data.select(per_expiry=1))
    with pytest.raises(zoo.DataError, match="There are 0 such dates"):
        analysis.mincer_zarnowitz(data.prices, data, 30)


def test_the_tables_on_taiex_quotes(market_dir):
    data = zoo.read_market(quotes=market_dir / "txo_2018_2019.csv.gz").select(days=(25, 35))
    table = analysis.modified_black_scholes_errors(data).xs("price", level="error")
    assert len(table) == 3
    assert (table["price"] < 0.6 * table["black_scholes"]).all()
