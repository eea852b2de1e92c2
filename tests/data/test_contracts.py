"""Contracts to price: their terms, and the forwards that the data give them."""

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.data import last_contracts

DATES = pd.bdate_range("2024-03-04", periods=3)
SPOT = pd.Series([100.0, 101, 100], DATES)
PUT = {"strike": 95.0, "days": 30}


def market(forwards, **reading):
    """With an at-the-money option at each number of days, on the forward given for it."""
    rows = [(date, days, x * SPOT[date] / 100) for date in DATES for days, x in forwards.items()]
    quotes = pd.DataFrame(rows, columns=["date", "days", "forward"]).assign(implied_vol=0.2)
    return zoo.read_market(SPOT, quotes, **reading).select()


SEASONAL = market({10: 99.8, 40: 97.5, 190: 95.5}, rates=0.01)


@pytest.mark.parametrize(
    "contract",
    [
        PUT | {"Type": "put"},
        PUT | {"option_type": "P"},
        PUT | {"cp_flag": "p", "exercise": "European", "quantity": 1, "id": "a", "bid": 1.0},
        PUT | {"call": False},
        PUT | {"is_put": 1, "type": "Put", "date": "2024-03-06", "underlying": "XYZ"},
        {"Strike Price": "95%", "Expiration": "April 5, 2024", "right": "PE"},
        {"K": 95, "maturity": 30 / 365, "type": "put"},
        {"symbol": "XYZ240405P00095000"},
    ],
)
def test_a_put_under_any_of_its_names(contract):
    found = last_contracts(SEASONAL, contract).iloc[0]
    assert (found["type"], found["expiry"]) == ("put", pd.Timestamp("2024-04-05"))
    assert (found["strike"], 365 * found["maturity"]) == pytest.approx((95, 30))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"exercise": "American"}, "European options only"),
        ({"style": "bermudan"}, "European options only"),
        ({"type": "PA"}, "European options only"),
        ({"barrier": 80}, "'barrier', which would not be used"),
        ({"payoff": "digital"}, "'payoff', which would not be used"),
        ({"strike_price": 90}, "'strike_price', which would not be used"),
        ({"quantity": -10}, "for one option"),
        ({"date": "2024-03-05"}, "prices are for 2024-03-06"),
        ({"type": "put", "call": True}, "disagree about which are calls"),
        ({"type": ["put", None]}, '"call" or "put"'),
        ({"side": "sell"}, "'side' of each contract"),
        ({"expiry": "2024-05-05"}, "'days' and the expiry disagree"),
        ({"rate": 0.05, "discount": 1.0}, "discount and rate disagree"),
        ({"underlying": ["AAPL", "MSFT"]}, "a fit has one asset"),
        ({"expiry": "04/05/2024"}, "Write an expiry as YYYY-MM-DD"),
        ({"spot": 0}, "spot of each contract must be a positive"),
    ],
)
def test_a_column_that_would_change_the_contract_is_refused(extra, message):
    with pytest.raises(zoo.DataError, match=message):
        last_contracts(SEASONAL, PUT | extra)


def test_a_contract_s_own_spot_and_rates_are_used():
    usual, moved = (last_contracts(SEASONAL, PUT | x).iloc[0] for x in ({}, {"spot": 110}))
    assert moved["forward"] == pytest.approx(1.1 * usual["forward"])
    own = last_contracts(SEASONAL, PUT | {"days": 730, "rate": 0.05, "dividend_yield": 0.02})
    np.testing.assert_allclose(
        own[["forward", "discount"]].T, [[100 * np.exp(0.06)], [np.exp(-0.1)]]
    )


def test_a_rate_of_their_own_keeps_the_yield():
    ladder = PUT | {"days": 40, "rate": [0.01, 0.03, 0.05]}
    found = last_contracts(SEASONAL, ladder)
    np.testing.assert_allclose(
        found["forward"], 97.5 * np.exp(np.array([0, 0.02, 0.04]) * 40 / 365)
    )
    alone = last_contracts(zoo.read_market(SPOT), ladder)
    np.testing.assert_allclose(alone["forward"] * alone["discount"], 100)


def test_a_morning_settlement_of_their_own_is_used():
    found = last_contracts(
        SEASONAL, {"strike": 100, "expiry": "2024-04-15", "expiry_time": ["AM", "PM"]}
    )
    np.testing.assert_allclose(365 * found["maturity"], [40 - 6.5 / 24, 40])


def test_every_expiry_that_was_read_keeps_its_forward():
    assert SEASONAL.quotes["maturity"].max() < 0.2
    found = last_contracts(SEASONAL, {"strike": 100, "days": [40, 115, 190]})
    np.testing.assert_allclose(found["forward"], [97.5, np.sqrt(97.5 * 95.5), 95.5])
    np.testing.assert_allclose(found["discount"], np.exp(-0.01 * found["maturity"]))


def test_beyond_the_quotes_a_forward_needs_rates_and_yields():
    far = {"strike": 100, "days": 555}
    with pytest.raises(zoo.DataError, match=r"no forward for 2025-09-12.*expiry is 2024-09-12"):
        last_contracts(SEASONAL, far)
    rates = pd.DataFrame({"date": DATES, "rate": 0.013, "dividend_yield": 0.033})
    found = last_contracts(market({40: 97.5, 190: 95.5}, rates=rates), far)
    assert found["forward"].item() == pytest.approx(95.5 * np.exp(-0.02))


def test_without_quotes_the_rates_give_the_forward():
    found = last_contracts(zoo.read_market(SPOT, rates=0.05), {"strike": 100, "days": 365}).iloc[0]
    assert (found["forward"], found["discount"]) == pytest.approx(
        (100 * np.exp(0.05), np.exp(-0.05))
    )
    paying = zoo.read_market(
        SPOT, rates=0.05, dividends=pd.Series([2.0], [pd.Timestamp("2024-04")])
    )
    for data, days in [(zoo.read_market(SPOT), 30), (paying, 730)]:
        with pytest.raises(zoo.DataError, match="give no forward"):
            last_contracts(data, {"strike": 100, "days": days})


def test_an_option_that_expires_later_on_the_same_day():
    quotes = pd.DataFrame({"date": DATES[-1], "expiry": ["2024-03-06", "2024-04-05"]})
    times = {"time": "10:00", "expiry_time": "16:00"}
    data = zoo.read_market(SPOT, quotes.assign(implied_vol=0.2), rates=0, supply=times).select()
    for source, contract in [
        (data, {"days": 0}),
        (data, {"expiry": "2024-03-06"}),
        (SEASONAL, {"days": 0.25}),
        (SEASONAL, {"expiry": "2024-03-06"} | times),
        (SEASONAL, {"expiry": "2024-03-06 16:00", "time": "10:00"}),
    ]:
        found = last_contracts(source, contract | {"strike": 100})
        assert 365 * found["maturity"].item() == pytest.approx(0.25)
    with pytest.raises(zoo.DataError, match="give the 'time' now"):
        last_contracts(SEASONAL, {"strike": 100, "days": 0})
