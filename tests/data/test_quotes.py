"""Quotes, forwards and discount factors."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from zoo.data import DataError, read_market


def assert_true_values(data, rate=0.05, income=0.02):
    quotes = data.quotes
    spot, years = quotes["date"].map(data.prices), quotes["maturity"]
    np.testing.assert_allclose(quotes["forward"], spot * np.exp((rate - income) * years))
    np.testing.assert_allclose(quotes["discount"], np.exp(-rate * years))
    np.testing.assert_allclose(quotes["implied_vol"], 0.2, rtol=1e-6)


def with_spread(rows, half):
    return rows.assign(bid=rows["price"] - half, ask=rows["price"] + half)


def calls(rows):
    return rows[rows["type"] == "call"]


def test_parity_recovers_rate_and_forward(panel):
    rows = panel()
    data = read_market(quotes=rows.sample(frac=1, random_state=1))
    assert_true_values(data)
    quotes = data.quotes
    assert " ".join(quotes) == (
        "date expiry strike type price bid ask forward discount maturity implied_vol delta"
    )
    assert quotes.dtypes.equals(read_market(data.prices).quotes.dtypes)
    assert quotes["price"].tolist() == rows["price"].tolist()
    total = 0.2 * np.sqrt(quotes["maturity"])
    d1 = np.log(quotes["forward"] / quotes["strike"]) / total + total / 2
    np.testing.assert_allclose(quotes["delta"], norm.cdf(d1), atol=1e-7)
    pd.testing.assert_frame_equal(read_market(data.prices, quotes).quotes, quotes)


def test_mid_beats_a_stale_price(panel):
    assert_true_values(read_market(quotes=with_spread(panel(), 0.02).assign(price=1.0)))


def test_quotes_in_cents_give_the_rate_roughly(panel):
    quotes = read_market(quotes=with_spread(panel(), 0.02).round({"bid": 2, "ask": 2})).quotes
    np.testing.assert_allclose(-np.log(quotes["discount"]) / quotes["maturity"], 0.05, atol=0.003)


def test_noisy_quotes_give_no_rate(panel):
    rows = panel(days=[20], strikes=[98, 100, 102])
    rows["price"] += np.random.default_rng(1).uniform(-0.1, 0.1, len(rows))
    data = read_market(quotes=with_spread(rows, 0.2))
    assert (data.quotes["discount"] == 1).all()
    assert "assumed to be zero" in " ".join(data.notes)


def test_rounding_cannot_fake_a_precise_slope(panel):
    rows = panel(days=[20], strikes=[99, 100, 101]).round({"price": 1})
    assert (read_market(quotes=rows).quotes["discount"] == 1).all()


def test_no_date_depends_on_later_ones(panel):
    rows = panel(dates=12)
    rows["price"] += np.random.default_rng(2).normal(0, 0.01, len(rows))
    whole = read_market(quotes=rows).quotes
    early = read_market(quotes=rows[rows["date"] < "2024-01-17"]).quotes
    assert early["discount"].nunique() > 2
    pd.testing.assert_frame_equal(early, whole[: len(early)], check_exact=True)


def test_forward_is_the_median_of_the_tightest_pairs():
    # The pairs imply forwards of 90, 101, 104, 102 and 110; the middle three are the tightest.
    pairs = pd.DataFrame({"strike": [98, 99, 100, 101, 102], "half": [2, 1, 1, 1, 2]})
    call = pairs.assign(type="C.", price=20 + np.array([90, 101, 104, 102, 110]) - pairs["strike"])
    rows = pd.concat([call, pairs.assign(type="P", price=20)]).assign(date="2024-01-01", days=30)
    prices = pd.Series(100, pd.bdate_range("2024-01-01", periods=3))
    quotes = read_market(prices, with_spread(rows, rows["half"]), rates=0).quotes
    assert set(quotes["forward"]) == {102}


def test_given_columns_win(panel):
    quotes = read_market(quotes=panel().assign(forward=100.5, discount=0.9), rates=0.01).quotes
    assert (set(quotes["forward"]), set(quotes["discount"])) == ({100.5}, {0.9})


@pytest.mark.parametrize(
    "carry",
    [
        {"rate": 0.05, "dividend_yield": 0.02},
        {"Rate": 5.0, "Foreign rate": 2.0},
        {"rate": "5%", "dividend_yield": "2 %"},
        {"rate (%)": 5.0, "dividend_yield": 0.02},
    ],
)
def test_forwards_from_rates(panel, carry):
    rows = calls(panel())
    assert_true_values(read_market(quotes=rows.assign(**carry)))
    rates = pd.DataFrame(carry, pd.to_datetime(["2023-12-01", "2023-12-02"]))
    assert_true_values(read_market(quotes=rows, rates=rates))


def test_missing_yield_is_noted(panel):
    data = read_market(quotes=calls(panel(income=0)), rates=0.05)
    assert_true_values(data, income=0)
    assert "dividend yield taken as zero" in " ".join(data.notes)


def test_rates_never_come_from_the_future(panel):
    rates = pd.Series([0.04, 0.06], pd.to_datetime(["2024-01-11", "2024-01-13"]))
    data = read_market(quotes=calls(panel(strikes=[104])), rates=rates)
    used = -np.log(data.quotes["discount"]) / data.quotes["maturity"]
    np.testing.assert_allclose(used.groupby(data.quotes["date"]).mean(), [0.04, 0.04, 0.06, 0.06])
    assert data.dropped["reason"].tolist() == ["no forward"] * 2


@pytest.mark.parametrize("vol", [0.2, 20, "20%"])
def test_implied_vols_need_no_type(panel, vol):
    rows = panel()
    surface = calls(rows).drop(columns=["type", "price"]).assign(IV=vol, rate=0.05, q=0.02)
    surface["days"] = (surface.pop("expiry") - surface["date"]).dt.days
    quotes = read_market(quotes=surface).quotes
    both = quotes.merge(rows, on=["date", "expiry", "strike", "type"])
    assert len(both) == len(surface)
    np.testing.assert_allclose(both["price_x"], both["price_y"])
    assert ((quotes["type"] == "call") == (quotes["strike"] >= quotes["forward"])).all()


def test_each_bad_row_is_dropped_with_its_reason(panel, write):
    good = with_spread(panel(), 0.01)
    faults = [
        ({"date": "?"}, "unreadable date"),
        ({"expiry": ""}, "unreadable expiry"),
        ({"strike": "n/a"}, "missing or unreadable strike"),
        ({"strike": 0}, "non-positive strike"),
        ({"type": "future"}, "unreadable type"),
        ({"expiry": "2024-01-10"}, "expired"),
        ({"bid": None}, "missing bid or ask"),
        ({"bid": 0}, "non-positive bid or ask"),
        ({"bid": 50}, "crossed bid and ask"),
        ({}, "duplicate"),
        ({"date": "2024-01-09", "spot": None}, "no price on that date"),
        ({"expiry": "2025-01-01"}, "no forward"),
        ({"strike": 50}, "outside the no-arbitrage bounds"),
        ({"strike": 51, "bid": 200, "ask": 201}, "outside the no-arbitrage bounds"),
    ]
    bad = pd.DataFrame([good.iloc[0].to_dict() | change for change, _ in faults])
    path = write(good.to_csv(index=False) + bad.to_csv(index=False, header=False))
    data = read_market(quotes=path)
    assert data.dropped["reason"].tolist() == [reason for _, reason in faults]
    assert data.dropped["row"].tolist() == [len(good) + 2 + i for i in range(len(faults))]
    assert len(data.quotes) == len(good)
    assert_true_values(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (calls, "Pass rates"),
        (lambda rows: rows[:0], "no rows"),
        (lambda rows: rows.assign(strike=rows["strike"] * 1000), "same units"),
        (lambda rows: rows.assign(bid=np.nan, ask=1.0), "missing bid or ask"),
        (lambda rows: rows.replace({"type": {"put": "pot"}}), "unreadable type"),
        (lambda rows: rows.drop(columns="spot"), "pass prices"),
        (lambda rows: rows.drop(columns="strike"), "no 'strike'"),
        (lambda rows: rows.drop(columns="type"), "no 'type'"),
        (lambda rows: rows.drop(columns="price"), "no option prices"),
        (lambda rows: rows.drop(columns="expiry").assign(maturity=0.25), "no 'expiry'"),
        (lambda rows: rows.drop(columns="expiry").assign(days=0.25), "fractions"),
        (lambda rows: rows.assign(type=1), "option type '1'"),
        (lambda rows: rows.assign(expiry=rows["date"]), r"expired \(220\)"),
        (lambda rows: rows.assign(spot=rows["strike"]), "spot differs"),
        (lambda rows: rows.assign(rate=0.75), "percent or a decimal"),
        (lambda rows: rows.assign(rate=5, dividend_yield=0.02), "percent or a decimal"),
        (lambda rows: pd.concat([rows, rows[:1].assign(price=9)]), "rows 0 and 220: conflicting"),
    ],
)
def test_unusable_quotes(panel, change, message):
    with pytest.raises(DataError, match=message):
        read_market(quotes=change(panel()))
