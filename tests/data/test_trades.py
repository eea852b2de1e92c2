"""Several prices of one contract on a date, each with its own spot and time."""

import numpy as np
import pandas as pd
import pytest

from tests import trades as oracle
from zoo.data import DataError, quotes_ahead, read_market
from zoo.forecasting._hedge import gains
from zoo.results._record import from_dataset, to_dataset


@pytest.fixture(scope="module")
def trades():
    """Black-Scholes prices at 20%, with a rate of 5% and a yield of 2%."""
    closes = pd.Series([100, 103, 99, 100.0], pd.bdate_range("2024-03-04", periods=4))
    rows = oracle.moments(closes, ["2024-03-22", "2024-05-17"], [96, 100, 104], 6, seed=1)
    return rows.assign(price=oracle.black_scholes(rows, 0.2, 0.05, 0.02)), closes


def assert_true(data, tolerance=1e-6):
    quotes = data.quotes
    np.testing.assert_allclose(quotes["implied_vol"], 0.2, atol=tolerance)
    carried = quotes["spot"] * np.exp(0.03 * quotes["maturity"])
    np.testing.assert_allclose(quotes["forward"], carried, rtol=tolerance)


@pytest.mark.parametrize("rates", [0.05, None])
def test_parity_gives_each_trade_its_forward(trades, write, rates):
    rows, closes = trades
    path = write(rows.sample(frac=1, random_state=1).to_csv(index=False))
    data = read_market(quotes=path, rates=rates, supply={"expiry_time": "16:00"})
    assert len(data.quotes) == len(rows)
    assert_true(data, 2e-5)
    np.testing.assert_allclose(data.prices, closes)
    keys = ["date", "expiry", "strike", "type", "time"]
    assert data.quotes.equals(data.quotes.sort_values(keys))
    pd.testing.assert_frame_equal(from_dataset(to_dataset(data)).quotes, data.quotes)


def test_calls_alone_take_the_rates(trades):
    rows, closes = trades
    calls = rows[rows["type"] == "call"].assign(rate=0.05, dividend_yield=0.02)
    stamped = calls.assign(timestamp=calls.pop("time")).drop(columns="date")
    assert_true(read_market(closes, stamped))
    sides = {"underlying_bid": calls["spot"] - 0.01, "underlying_ask": calls["spot"] + 0.01}
    assert_true(read_market(closes, stamped.drop(columns="spot").assign(**sides)))
    # Without times, up to 6 hours in 15 days go missing.
    assert_true(read_market(closes, calls), 3e-3)


def test_times_without_spots_say_so(trades):
    rows, closes = trades
    data = read_market(closes, rows.drop(columns="spot"), rates=0.05)
    assert "no spot of their own" in " ".join(data.notes)
    with pytest.raises(DataError, match="If they are trades, give each its 'time'"):
        read_market(closes, rows.drop(columns=["spot", "time"]))


def test_a_snapshot_that_took_a_minute_to_fetch_is_no_trades(panel):
    rows = panel()
    seconds = rows.groupby("date").cumcount()
    drifting = rows.assign(spot=rows["spot"] + seconds / 1000)
    fetched = drifting.assign(date=rows["date"] + pd.to_timedelta(50_000 + seconds, unit="s"))
    pd.testing.assert_frame_equal(*(read_market(quotes=x).quotes for x in (fetched, drifting)))


def test_two_underlyings_are_not_taken_for_trades(panel):
    rows = panel()
    with pytest.raises(DataError, match="Keep one underlying"):
        read_market(quotes=pd.concat([rows, panel(rate=0).assign(spot=1.25 * rows["spot"])]))


def test_only_a_whole_repeat_is_a_duplicate(trades):
    rows, closes = trades
    again = pd.concat([rows, rows[:2], rows[:1].assign(price=rows["price"][0] + 0.01)])
    data = read_market(closes, again, rates=0.05)
    assert data.dropped["reason"].tolist() == ["duplicate"] * 2


def test_forwards_ahead_and_hedges_use_each_trade_s_spot(trades):
    rows, closes = trades
    data = read_market(closes, rows, rates=0.05)
    ahead = quotes_ahead(data, "previous")
    np.testing.assert_allclose(ahead["forward"], data.quotes["forward"], rtol=2e-5)
    # A call deep in the money gains what a share does, whenever it was traded.
    deep = rows[rows["type"] == "call"].assign(strike=60.0, rate=0.05, dividend_yield=0.02)
    data = read_market(closes, deep.assign(price=oracle.black_scholes(deep, 0.5, 0.05, 0.02)))
    held = data.quotes[data.quotes["date"] == closes.index[0]]
    _, option, share, _ = gains(held, 1, data, data)
    assert share.std() > 0.2
    np.testing.assert_allclose(option, share, atol=0.1)
