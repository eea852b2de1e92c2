"""Rows that only look like a market: untraded options, holidays, and futures for the spot."""

import numpy as np
import pandas as pd
import pytest

from zoo.data import DataError, read_market


@pytest.fixture(scope="module")
def closes(chain):
    """A fixed expiry on 8 dates. An untraded contract keeps its close of the date before."""
    rng, parts = np.random.default_rng(1), []
    for i, date in enumerate(pd.bdate_range("2024-03-04", periods=8)):
        left = (pd.Timestamp("2024-05-17") - date).days
        rows = chain(left, 100 + np.sin(i), np.arange(94.0, 108, 2), date=date, expiry="2024-05-17")
        rows["count"] = rng.integers(1, 500, len(rows)) * ((rng.random(len(rows)) < 0.7) | (i == 0))
        if parts:
            rows["price"] = rows["price"].where(rows["count"] > 0, parts[-1]["price"])
        parts.append(rows)
    return pd.concat(parts, ignore_index=True).round({"price": 3})


def with_range(rows, names, blank):
    factors = zip(names, [1.02, 1.1, 0.9], strict=True)
    traded = rows["count"] > 0
    return rows.assign(**{x: (y * rows["price"]).where(traded, blank) for x, y in factors})


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.rename(columns={"count": "No. of contracts"}),
        lambda rows: rows.rename(columns={"count": "Umsatz"}),
        lambda rows: rows.drop(columns="count"),
        lambda rows: with_range(rows, ["Open", "High", "Low"], 0).drop(columns="count"),
        lambda rows: with_range(rows, ["Erster", "Hoch", "Tief"], np.nan).drop(columns="count"),
    ],
)
@pytest.mark.parametrize("label", ["price", "Schlusspreis"])
def test_untraded_rows_are_noticed(closes, change, label):
    rows = change(closes).rename(columns={"price": label})
    data = read_market(quotes=rows, rates=0, columns={"price": label})
    assert data.dropped["row"].tolist() == np.flatnonzero(closes["count"] == 0).tolist()
    assert set(data.dropped["reason"]) == {"not traded"}
    np.testing.assert_allclose(data.quotes["implied_vol"], 0.2, atol=3e-4)


def test_a_count_that_nothing_confirms_gets_a_note(closes):
    one_date = closes[closes["date"] == "2024-03-05"]
    assert "columns={'volume': 'count'}" in " ".join(read_market(quotes=one_date, rates=0).notes)


def test_a_mid_needs_no_trade(panel):
    rows = panel().assign(volume=lambda x: x.index % 2).rename(columns={"price": "mine"})
    for role in ("mid", "price"):
        assert read_market(quotes=rows, columns={role: "mine"}).dropped.empty


@pytest.fixture(scope="module")
def walk():
    dates = pd.bdate_range("2023-10-02", "2024-03-28")
    return pd.Series(
        100 * np.exp(np.random.default_rng(2).normal(0, 0.01, len(dates)).cumsum()), dates
    )


def test_holidays_that_a_vendor_filled(walk):
    open_days = walk.drop(pd.to_datetime(["2023-12-25", "2024-01-01", "2024-02-08", "2024-02-09"]))
    for rule in ("B", "D"):
        filled = open_days.resample(rule).ffill()
        np.testing.assert_array_equal(read_market(filled).prices.index, open_days.index)


@pytest.mark.parametrize(
    "idle",
    [
        lambda row: row.assign(volume=0).drop(columns=["high", "low"]),
        lambda row: row.assign(high=row["close"], low=row["close"]),
        lambda row: row.assign(high=np.nan, low=np.nan),
        lambda row: row,
    ],
)
def test_a_row_that_shows_no_trading(walk, idle):
    rows = pd.DataFrame({"close": walk, "high": walk + 1, "low": walk - 1, "volume": 5})[:20]
    filler = idle(rows[7:8].set_axis(rows.index[8:9]))
    table = pd.concat([rows.drop(rows.index[8]), filler])[filler.columns]
    assert read_market(table).dropped["date"].tolist() == [rows.index[8]]


def test_a_price_may_repeat_by_chance(walk):
    rows = pd.DataFrame({"close": walk, "high": walk + 1, "low": walk - 1})
    rows.iloc[9, 0] = rows.iloc[8, 0]
    for table in (rows, rows["close"], walk.round(0)):
        assert read_market(table).dropped.empty


def test_a_spot_that_never_moves_yields_to_the_prices(panel):
    rows = panel()
    calls, prices = rows[rows["type"] == "call"], rows.groupby("date")["spot"].first()
    data = read_market(prices, calls.assign(spot=100.0, rate=0.05, q=0.02))
    np.testing.assert_allclose(data.quotes["implied_vol"], 0.2)


@pytest.fixture(scope="module")
def with_futures(panel):
    rows = panel(days=[30, 90, 180], income=0).query("type == 'call'")
    years = (rows["expiry"] - rows["date"]).dt.days / 365
    return rows.assign(underlying_price=rows["spot"] * np.exp(0.05 * years))


@pytest.mark.parametrize("name", ["index_price", "index_level", "spot_px"])
def test_the_index_wins_and_the_futures_give_forwards(with_futures, name):
    rows = with_futures.rename(columns={"spot": name})
    data = read_market(quotes=rows, rates=0.05, supply={"dividend_yield": 0.011})
    np.testing.assert_allclose(data.prices, rows.groupby("date")[name].first())
    np.testing.assert_allclose(data.quotes["implied_vol"], 0.2)


def test_futures_without_a_known_index(with_futures):
    with pytest.raises(DataError, match=r"as futures do.*columns=\{'spot': 'DAX'\}"):
        read_market(quotes=with_futures.rename(columns={"spot": "DAX"}), rates=0.05)
    data = read_market(quotes=with_futures.drop(columns="spot"), rates=0.05)
    assert "The nearest one stands for the spot" in " ".join(data.notes)
    np.testing.assert_allclose(data.quotes["implied_vol"], 0.2)


def test_other_columns_with_gaps_are_no_signs_of_trading(panel):
    rows = panel()
    of_calls = rows["price"].where(rows["type"] == "call")
    noise = np.random.default_rng(3).normal(1, 0.02, (2, len(rows)))
    assert read_market(
        quotes=rows.assign(a=of_calls * noise[0], b=of_calls * noise[1])
    ).dropped.empty


def test_a_volume_that_is_unknown_is_not_zero(panel):
    rows = panel()
    volume = pd.Series("1.2K", rows.index).mask(rows["date"] == "2024-01-11")
    data = read_market(quotes=rows.assign(volume=volume.mask(rows.index < 2, "0")))
    assert data.dropped["row"].tolist() == [0, 1]


def test_repeats_beyond_chance_get_a_note(walk):
    autumn = walk[:"2023-12-20"]
    padded = autumn.mask(
        autumn.index.isin(
            pd.to_datetime(["2023-10-09", "2023-10-17", "2023-10-24", "2023-11-03", "2023-12-06"])
        )
    ).ffill()
    assert "more often than chance" in " ".join(read_market(padded).notes)
