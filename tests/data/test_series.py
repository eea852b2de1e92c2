"""Prices, the VIX, time steps and the summary."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from zoo.data import DataError, MarketData, read_market

DATES = pd.bdate_range("2024-01-01", periods=4)
PRICES = pd.Series([100.0, 110.0, 99.0, 101.0], DATES)


@pytest.mark.parametrize(
    "given",
    [
        PRICES,
        PRICES[::-1].rename("SPX"),
        PRICES.tz_localize("Asia/Taipei"),
        PRICES.to_period("D"),
        PRICES.set_axis(DATES.date),
        PRICES.astype("Int64").rename_axis("Date").reset_index(name=" Close "),
        pd.DataFrame({("Close", "SPX"): PRICES, ("Open", "SPX"): 1.0}),
        pd.DataFrame({"Close": 1.0, "Adj Close": PRICES}),
        pd.DataFrame({"date": [20240101, 20240102, 20240103, 20240104], "x": PRICES.to_numpy()}),
    ],
)
def test_pandas_objects_read_alike_and_are_left_alone(given):
    before = given.copy()
    data = read_market(given)
    index = pd.DatetimeIndex(DATES.to_numpy(), name="date").as_unit("ns")
    pd.testing.assert_series_equal(data.prices, pd.Series(PRICES.to_numpy(), index, name="price"))
    assert given.equals(before)
    assert len(data.quotes) == len(data.vix) == len(data.dropped) == 0


def test_several_candidates_need_a_choice():
    frame = pd.DataFrame({"JPY": PRICES, "CHF": PRICES / 100})
    with pytest.raises(DataError, match=r"'JPY', 'CHF'.*price_column"):
        read_market(frame)
    assert read_market(frame, price_column="chf").prices.iloc[0] == 1
    with pytest.raises(DataError, match="'USD' is not in"):
        read_market(frame, price_column="USD")


def test_bad_prices_are_counted():
    extra = pd.Series([110, 0, np.inf, 5], pd.to_datetime([DATES[1], "2025", "2026", None]))
    dropped = read_market(pd.concat([PRICES, extra])).dropped
    assert dropped["row"].tolist() == [4, 5, 6, 7]
    assert dropped["reason"].tolist() == [
        "duplicate",
        "non-positive value",
        "missing or unreadable value",
        "unreadable date",
    ]


@pytest.mark.parametrize(("scale", "shift"), [(0.01, 0), (1, 0), (0.01, 1)])
def test_returns_are_not_prices(scale, shift):
    noise = pd.Series(
        np.random.default_rng(1).normal(size=200), pd.bdate_range("2020", periods=200)
    )
    with pytest.raises(DataError, match="looks like returns"):
        read_market(shift + scale * noise)
    assert len(read_market(np.exp(0.005 * noise.cumsum())).prices) == 200


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Pass prices"),
        ({"prices": [1, 2, 3]}, "not int"),
        ({"prices": PRICES[:2]}, "at least 3"),
        ({"prices": pd.DataFrame({"open": PRICES, "close": np.nan})}, "no numbers"),
        ({"prices": PRICES[:0]}, "0 rows"),
        ({"prices": PRICES.reset_index(drop=True)}, "no dates"),
        ({"prices": PRICES, "dayfirst": "yes"}, "dayfirst must"),
        ({"prices": PRICES, "vix": PRICES / 50}, "may mean"),
        ({"prices": PRICES, "vix": pd.Series([20, 21, 22, 0.2], DATES)}, "50 times"),
        ({"prices": PRICES, "vix": PRICES.shift(9, "D")}, "no price on that date"),
    ],
)
def test_unusable_input(arguments, message):
    with pytest.raises(DataError, match=message):
        read_market(**arguments)


@pytest.mark.parametrize("scale", [1, 100])
def test_vix_is_decimal_and_on_price_dates(scale):
    vix = pd.Series([0.2, 0.25, 0.3], pd.bdate_range("2024-01-03", periods=3)) * scale
    data = read_market(PRICES, vix=vix)
    assert data.vix.to_dict() == {DATES[2]: 0.2, DATES[3]: 0.25}
    assert data.dropped[["source", "reason"]].values.tolist() == [["vix", "no price on that date"]]
    assert ("index points" in str(data)) == (scale == 100)


def test_returns_are_dated_by_their_end():
    returns = read_market(PRICES).returns
    assert returns.index.tolist() == DATES[1:].tolist()
    np.testing.assert_allclose(returns, np.log([1.1, 0.9, 101 / 99]))


DAILY = pd.bdate_range("2024-01-01", periods=60)


@pytest.mark.parametrize(
    ("dates", "steps", "year"),
    [
        (DAILY, {1}, 252),
        (DAILY.delete(12), {1}, 252),
        (DAILY.delete(range(11, 19)), {1, 9}, 252),
        (DAILY.delete(range(11, 21)), {1, 11}, 252),
        (DAILY[DAILY.day_of_week < 4], {1, 2}, 252),
        (DAILY.union([pd.Timestamp("2024-01-13")]), {1}, 252),
        (DAILY[::2], {2}, 252),
        (DAILY[::5], {7}, 365),
        (pd.date_range("2024-01-01", periods=30), {1}, 365),
        (pd.date_range("2024-01-31", periods=4, freq="ME"), {29, 30, 31}, 365),
    ],
)
def test_time_steps(dates, steps, year):
    data = MarketData(prices=pd.Series(1.0, dates))
    assert set((data.dt * year).round(9)) == steps
    assert data.dt.index.equals(data.returns.index)


def test_constructor_refuses_misaligned_data():
    with pytest.raises(DataError, match="sorted"):
        MarketData(prices=PRICES[::-1])
    with pytest.raises(DataError, match="must have a price"):
        MarketData(prices=PRICES[1:], vix=PRICES / 500)


def test_summary(write):
    path = write("date,close\n2024-01-02,100\n2024-01-03,-1\n2024-01-04,110\n2024-01-05,110\n")
    text = str(read_market(path))
    for fact in ["table.csv", "3 dates, 2024-01-02 to 2024-01-05", "+9.5%", "1 non-positive value"]:
        assert fact in text
    assert "(simulated)" in repr(MarketData(prices=PRICES, simulated=True))


def test_import_leaves_the_compilers_alone():
    code = "import sys, zoo.data; sys.exit(bool({'pymc', 'pytensor', 'numba'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
