"""Prices and Greeks from a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import zoo
from benchmarks.common import with_spreads
from tests.markets import known
from zoo import Errors, pricing
from zoo.equations.observations._surface import Surface, surface_medians
from zoo.models._volatility import dynamics_of

TRUTH = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.7, "lam": -1.0}
RISK_NEUTRAL = 4, 0.05, 0.5, -0.7
CONTRACTS = {"strike": [90, 100, 115], "days": [10, 45, 400], "type": ["put", "call", "call"]}


@pytest.fixture(scope="module")
def market():
    return zoo.simulate("heston", TRUTH | {"error_scale": 0.001}, 12, random_seed=1)


@pytest.fixture(scope="module")
def idata(market):
    return known(market, TRUTH | {"error_scale": 0.001}, transition="matched")


def test_prices_and_greeks_are_heston_s(idata, market):
    table, spot, v = zoo.price(idata, CONTRACTS), market.prices.iloc[4], market.truth["v"].iloc[4]
    maturity, call = np.divide(CONTRACTS["days"], 365), table["type"] == "call"

    def at(spot=spot, maturity=maturity, vol=v**0.5):
        return pricing.heston(spot, CONTRACTS["strike"], maturity, vol**2, *RISK_NEUTRAL, call=call)

    expected = {
        "model_price": at(),
        "delta": (at(spot + 0.01) - at(spot - 0.01)) / 0.02,
        "gamma": (at(spot + 0.01) - 2 * at() + at(spot - 0.01)) / 1e-4,
        "vega": (at(vol=v**0.5 + 1e-4) - at(vol=v**0.5 - 1e-4)) / 2e-4,
        "theta": (at(maturity=maturity - 1e-5) - at(maturity=maturity + 1e-5)) / 2e-5,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values, rtol=2e-3, err_msg=name)
    vegas = pricing.vega(spot, CONTRACTS["strike"], maturity, table["implied_vol"])
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.29 * 0.001 * vegas, rtol=0.05)


def test_a_cash_dividend_stays_the_same_as_the_spot_and_the_time_move(market):
    date = market.prices.index[4]
    paying = replace(market, dividends=pd.Series([3.0], [date + pd.Timedelta(days=15)]))
    idata = known(paying, TRUTH | {"error_scale": 0.001}, transition="matched")
    net, v = market.prices[date] - 3, market.truth["v"][date]
    found = zoo.price(idata, {"strike": 100, "days": 30, "forward": net}, draws=2).iloc[0]

    def at(forward=net, days=30):
        return pricing.heston(forward, 100, days / 365, v, *RISK_NEUTRAL)

    assert found["delta"] == pytest.approx((at(net + 0.01) - at(net - 0.01)) / 0.02, rel=1e-3)
    assert found["theta"] == pytest.approx(365 * (at(days=29.9) - at(days=30.1)) / 0.2, rel=1e-3)


def test_a_later_date_has_its_filtered_variance(idata, market):
    table = zoo.price(idata, {"strike": 100, "days": 30}, market, draws=50)
    spot, v = market.prices.iloc[-1], market.truth["v"].iloc[-1]
    assert table["date"].item() == market.prices.index[-1]
    assert table["fit_lower"].item() < table["fit_upper"].item()
    expected = pricing.heston(spot, 100, 30 / 365, v, *RISK_NEUTRAL)
    assert table["model_price"].item() == pytest.approx(expected, abs=0.02)


def test_forwards_follow_the_latest_quotes():
    data = zoo.example("simulated").select(end="2021-01")
    truth = {name: data.truth[name] for name in [*TRUTH, "error_scale"]}
    last = data.quotes[data.quotes["date"] == data.prices.index[-1]]
    table = zoo.price(known(data, truth, size=len(data.prices)), last[["strike", "expiry", "type"]])
    pd.testing.assert_frame_equal(*(x[["forward", "discount"]] for x in (table, last)))
    assert table["discount"].max() < 1


@pytest.mark.parametrize("size", [40, 30])
def test_surface_errors_carry_the_latest_quotes_over(size):
    given = TRUTH | {"error_scale": 0.0002, "error_field": 0.04}
    data = zoo.simulate("heston", given, 40, errors="surface", random_seed=2)
    truth = {name: x for name, x in data.truth.items() if name != "v"}
    idata = known(data, truth, Errors("surface"), size=size, transition="matched")
    last = data.quotes[data.quotes["date"] == data.prices.index[-1]]
    table = zoo.price(idata, last, data if size < 40 else None, draws=20)
    noise = 0.0002 * last["implied_vol"].mean() / 0.2
    assert np.sqrt(np.mean((table["implied_vol"] - last["implied_vol"]) ** 2)) < 2 * noise
    assert (table["model_price"] / last["price"] - 1).abs().max() > 0.03


def test_intervals_hold_options_that_were_left_out_of_the_last_date():
    given = TRUTH | {"error_scale": 0.0005}
    data = with_spreads(zoo.simulate("heston", given | {"error_scale": 1e-9}, 4, random_seed=1))
    truth, inside = surface_medians() | given, []
    errors = Surface(Errors("surface"), data, data.dt.to_numpy())
    for seed in range(25):
        quotes = errors._around(truth, np.random.default_rng(seed))
        held = quotes.iloc[[-10, -8, -1]]
        rest = replace(data, quotes=quotes.drop(held.index).reset_index(drop=True))
        table = zoo.price(known(rest, truth, Errors("surface"), size=4), held, draws=10)
        inside += list(held["price"].between(table["lower"], table["upper"]))
    assert np.mean(inside) == pytest.approx(0.9, abs=0.09)


@pytest.fixture(scope="module")
def surface():
    given = TRUTH | {"error_scale": 0.001}
    data = zoo.simulate("heston", given, 5, days=(30, 91), errors="surface", random_seed=1)
    return data, {name: x for name, x in data.truth.items() if name != "v"}


def widths(data, truth, days):
    contracts = {"strike": data.prices.iloc[-1], "days": days}
    table = zoo.price(known(data, truth, Errors("surface")), contracts)
    return ((table["upper"] - table["lower"]) / np.sqrt(days)).to_numpy()


def test_an_expiry_beside_a_quoted_one_has_its_own_error(surface):
    quoted, near, further = widths(*surface, [91, 95, 105])
    assert near > 1.5 * quoted
    assert near == pytest.approx(further, rel=0.12)


def test_intervals_widen_on_a_date_whose_quotes_are_wild(surface):
    data, truth = surface
    quotes = data.quotes.copy()
    is_last = quotes["date"] == data.prices.index[-1]
    quotes.loc[is_last, "price"] *= np.resize([0.9, 1.1], is_last.sum())
    assert widths(replace(data, quotes=quotes), truth, [30]) > 3 * widths(data, truth, [30])


def test_a_regression_of_the_quotes_leaves_the_law_s_prices_alone(idata, market):
    truth = TRUTH | {"error_scale": 0.01, "intercept": -0.1, "slope": 1.05}
    regressed = known(market, truth, Errors("price", regression=True))
    tables = (
        zoo.price(x, CONTRACTS, draws=2)[["model_price", "model_delta"]] for x in (idata, regressed)
    )
    pd.testing.assert_frame_equal(*tables)
    both = zoo.price(regressed, {"strike": 95, "days": 30, "type": ["put", "call"]}, draws=2)
    np.testing.assert_allclose(both["price"], 1.05 * both["model_price"] - 0.1)
    np.testing.assert_allclose(both["delta"], 1.05 * both["model_delta"])


def test_the_greeks_are_those_of_the_price_beside_them(surface):
    idata, spot = known(*surface, Errors("surface")), surface[0].prices.iloc[-1]
    moves = spot * np.array([1, 1.002, 0.998])
    table = zoo.price(idata, {"strike": 0.97 * spot, "days": 30, "forward": moves}, draws=2)
    for prefix in ("", "model_"):
        here, up, down = table[f"{prefix}price"]
        assert table[f"{prefix}delta"][0] == pytest.approx((up - down) / (0.004 * spot), rel=1e-3)
        gamma = (up - 2 * here + down) / (0.002 * spot) ** 2
        assert table[f"{prefix}gamma"][0] == pytest.approx(gamma, rel=0.01)
    assert abs(table["delta"][0] - table["model_delta"][0]) > 0.003


@pytest.mark.parametrize(
    ("contracts", "message"),
    [
        ({"strike": 100}, "an expiry or the days"),
        ({"strike": -1, "days": 5}, "strike of each contract must be a positive"),
        ({"strike": 100, "days": 5, "forward": np.nan}, "forward of each contract"),
        ({"strike": 100, "expiry": "2020-01-01"}, "after the date of the prices, 2021-01-08"),
        ({"strike": 100, "days": 5, "type": "straddle"}, '"call" or "put"'),
    ],
)
def test_bad_contracts_are_named(idata, contracts, message):
    with pytest.raises(zoo.DataError, match=message):
        zoo.price(idata, contracts)


SQUARE_ROOT = dynamics_of(zoo.laws.CEV)[0].record()
"""With gamma at a half it is Heston's law, priced by the PDE."""


def at_a_volatility(market, vol, law, truth=TRUTH):
    calm = replace(market, truth={"v": 0 * market.prices + vol**2})
    return known(calm, truth | {"error_scale": 0.001, "gamma": 0.5}, law=law, transition="matched")


def assert_free_of_arbitrage(table):
    for (kind, _), chain in table.groupby(["type", "maturity"]):
        for name in ("model_price", "price"):
            slopes = np.diff(chain[name]) / np.diff(chain["strike"])
            assert (slopes * (1 if kind == "put" else -1) >= -1e-12).all()
            assert (np.diff(slopes) >= -1e-11).all()
    assert (table["gamma"] >= 0).all()


@pytest.mark.parametrize("law", [None, SQUARE_ROOT], ids=["Fourier", "PDE"])
def test_the_wings_are_monotone_convex_and_accurate(market, law):
    spot, strikes = market.prices.iloc[4], np.linspace(0.3, 2, 69)
    grid = pd.MultiIndex.from_product([[2, 10, 60], ["put", "call"], spot * strikes])
    contracts = grid.to_frame(False, ["days", "type", "strike"])
    table = zoo.price(at_a_volatility(market, 0.12, law), contracts, draws=2)
    assert_free_of_arbitrage(table)
    terms = spot, table["strike"], table["maturity"], 0.12**2, *RISK_NEUTRAL
    exact = pricing.heston_greeks(*terms, call=table["type"] == "call")
    np.testing.assert_allclose(table["model_price"], exact.price, rtol=1e-4, atol=1e-7 * spot)
    np.testing.assert_allclose(table["gamma"], exact.gamma, rtol=2e-3, atol=2e-5)


@pytest.mark.parametrize("law", [None, SQUARE_ROOT], ids=["Fourier", "PDE"])
def test_the_greeks_of_an_hour_at_a_low_volatility(market, law):
    spot, years = market.prices.iloc[4], 1 / 24 / 365
    strikes = spot * np.exp(0.03 * years**0.5 * np.array([-2, -1, 0, 1, 2]))
    table = zoo.price(at_a_volatility(market, 0.03, law), {"strike": strikes, "days": 1 / 24})
    exact = pricing.heston_greeks(spot, strikes, years, 0.03**2, *RISK_NEUTRAL)
    for name in ("delta", "gamma"):
        np.testing.assert_allclose(table[name], getattr(exact, name), rtol=2e-3)


def test_a_row_s_price_depends_on_no_other_row(surface, idata):
    for fit in (idata, known(*surface, Errors("surface"))):
        strikes = np.r_[[97.0] * 5, np.linspace(60, 140, 81)]
        table = zoo.price(fit, {"strike": strikes, "days": 30, "type": "put"}, draws=20)
        assert len(table[:5].drop_duplicates()) == 1
        assert_free_of_arbitrage(table[5:])
        alone = zoo.price(fit, {"strike": 97.0, "days": 30, "type": "put"}, draws=20)
        pd.testing.assert_frame_equal(alone, table[:1], rtol=1e-6)
        far = zoo.price(fit, {"strike": 70.0, "days": 30, "type": "put"}, draws=20)
        assert far["price"].item() == pytest.approx(table["price"][15], abs=1e-4)


@pytest.mark.parametrize("lam", [-5.6, -4.9])
def test_a_variance_that_does_not_settle_prices_only_near_its_quotes(market, lam):
    idata = at_a_volatility(market, 0.2, None, TRUTH | {"lam": lam, "theta": 0.01})
    assert zoo.price(idata, {"strike": 100, "days": 150}, draws=2)["implied_vol"].item() < 0.25
    with pytest.raises(zoo.DataError, match=r"up to about \d+ days, and not 1825"):
        zoo.price(idata, {"strike": 100, "days": 1825}, draws=2)
    with pytest.raises(zoo.DataError, match="and not 1825"):
        zoo.analysis.term_structure(idata, market.prices.index[4], days=[30, 1825])
