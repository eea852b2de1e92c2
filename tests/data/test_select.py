from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from zoo.data import DataError, MarketData, read_market
from zoo.results._record import from_dataset, to_dataset

OFF = dict.fromkeys(["days", "per_expiry", "delta", "max_spread", "otm"])


@pytest.fixture(scope="module")
def data(panel):
    rows = panel(dates=30, days=(5, 30, 120), strikes=np.arange(88, 114, 0.5))
    rows = rows.assign(bid=rows["price"] - 0.1, ask=rows["price"] + 0.1)
    rows = rows[rows["date"] != "2024-01-24"]  # a Wednesday
    return read_market(quotes=rows, vix=pd.Series(20.0, rows["date"].unique()[::2]))


def totals(data):
    dropped = data.dropped["source"].value_counts()
    return {
        name: len(getattr(data, name)) + dropped.get(name, 0)
        for name in ("prices", "quotes", "vix")
    }


def test_none_switches_filters_off(data):
    pd.testing.assert_frame_equal(data.select(**OFF).quotes, data.quotes)


@pytest.mark.parametrize(
    ("argument", "query"),
    [
        ({"days": (30, 120)}, "maturity > 0.05"),
        ({"delta": (0.25, 0.5)}, "0.25 <= delta <= 0.5"),
        ({"moneyness": (0.95, 1.0)}, "0.95 * forward <= strike <= forward"),
        ({"max_spread": 0.1}, "price >= 2"),
        ({"otm": True}, "(type == 'call') == (strike > forward)"),
    ],
)
def test_each_filter(data, argument, query):
    expected = data.quotes.query(query).reset_index(drop=True)
    pd.testing.assert_frame_equal(data.select(**OFF | argument).quotes, expected)


@pytest.mark.parametrize(("count", "targets"), [(1, [0.5]), (3, [0.1, 0.5, 0.9])])
def test_per_expiry_takes_the_nearest_deltas(data, count, targets):
    pool = data.select(per_expiry=None).quotes
    expected = {
        (chain["delta"] - target).abs().idxmin()
        for _, chain in pool.groupby(["date", "expiry"])
        for target in targets
    }
    chosen = data.select(per_expiry=count).quotes
    pd.testing.assert_frame_equal(chosen, pool.loc[sorted(expected)].reset_index(drop=True))


def test_per_expiry_fills_up_when_targets_share_a_quote(data):
    quotes = data.select(moneyness=(1, 1.04)).quotes
    assert set(quotes.groupby(["date", "expiry"]).size()) == {5}


def test_one_quote_stays_at_the_forward(panel):
    rows = panel(days=[30], strikes=[100]).assign(forward=100.0)
    quotes = read_market(quotes=rows[1:]).select().quotes
    assert quotes["type"].tolist() == ["put"] + ["call"] * 4


def test_weekly_falls_back_to_the_day_before(data):
    path = pd.Series(np.arange(len(data.prices)), data.prices.index)
    weekly = replace(data, truth={"v": path, "rho": -0.5}).select(end="2024-01", every="W-WED")
    assert weekly.prices.index.day.tolist() == [10, 17, 23, 31]
    assert weekly.quotes["date"].unique().tolist() == weekly.prices.index.tolist()
    assert weekly.vix.index.day.tolist() == [10, 31]
    assert (weekly.truth["v"].tolist(), weekly.truth["rho"]) == ([0, 5, 9, 14], -0.5)


@pytest.mark.parametrize("every", [None, "W-WED", "2W-FRI", "3D"])
def test_idempotent_and_every_row_is_counted(data, every):
    once = data.select("2024-01-12", every=every)
    twice = once.select("2024-01-12", every=every)
    assert twice.prices.equals(once.prices)
    assert twice.quotes.equals(once.quotes)
    assert twice.dropped.equals(once.dropped)
    assert totals(once.select(per_expiry=2)) == {"prices": 29, "quotes": 29 * 3 * 52 * 2, "vix": 15}


@pytest.mark.parametrize(
    ("start", "end", "count"),
    [
        ("2018", "2018", 365),
        (2018, "2018-02", 59),
        ("2018Q4", "2018-10-05", 5),
        (pd.Timestamp("2019-12-29 10:00", tz="Asia/Taipei"), None, 3),
    ],
)
def test_partial_dates(start, end, count):
    data = MarketData(prices=pd.Series(1.0, pd.date_range("2017", "2019-12-31")))
    assert len(data.select(start, end).prices) == count


def test_a_window_without_quotes_is_fine(data):
    early = replace(data, quotes=data.quotes[data.quotes["date"] < "2024-02"])
    assert early.select("2024-02").quotes.empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "2030"}, "leave 0 prices.*2024-01-10"),
        ({"start": "01/02/2024"}, "year first"),
        ({"end": "2024-13"}, "year first"),
        ({"days": (200, 300)}, "main reason: outside the range of days"),
        ({"days": 30}, "days must"),
        ({"days": (120, 7)}, "days must"),
        ({"delta": (10, 90)}, "delta must"),
        ({"per_expiry": 0}, "per_expiry must"),
        ({"max_spread": -1}, "max_spread must"),
        ({"otm": "no"}, "otm must"),
        ({"every": "weekly"}, "frequency"),
        ({"every": "h"}, "frequency"),
    ],
)
def test_bad_selections(data, arguments, message):
    with pytest.raises(DataError, match=message):
        data.select(**arguments)


def test_a_later_selection_keeps_the_earlier_choices(data):
    wide = data.select(per_expiry=None, delta=(0.02, 0.98), otm=False)
    end = data.prices.index[-2]
    expected = wide.quotes[wide.quotes["date"] <= end]
    assert len(expected) > len(data.select(end=end).quotes)
    pd.testing.assert_frame_equal(wide.select(end=end).quotes, expected)
    at_once = data.select(per_expiry=2, delta=(0.02, 0.98), otm=False)
    pd.testing.assert_frame_equal(wide.select(per_expiry=2).quotes, at_once.quotes)


def test_a_later_selection_cannot_be_wider(data):
    for wider in ({"days": (7, 730)}, {"delta": (0.05, 0.5)}, {"per_expiry": 9}):
        with pytest.raises(DataError, match="wider than the earlier selection"):
            data.select().select(**wider)


def test_what_was_left_out_stays_with_the_data(data):
    chosen = data.select(per_expiry=3).select(days=(7, 40), per_expiry=1)
    pd.testing.assert_frame_equal(chosen.all_quotes, data.quotes)
    columns = ["date", "expiry", "forward"]
    stored = from_dataset(to_dataset(chosen))
    pd.testing.assert_frame_equal(stored.forwards[columns], data.forwards[columns])
    assert stored.selections == chosen.selections
    pd.testing.assert_frame_equal(stored.rates, data.rates)
