"""Small files in real layouts with invented values, each read as `svzoo check` reads it."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from zoo.cli import main
from zoo.data import DataError, read_market


@pytest.fixture(autouse=True)
def among_the_files(monkeypatch):
    monkeypatch.chdir(Path(__file__).with_name("inputs"))


def assert_volatility(data, vol, calls, puts, tolerance=5e-4):
    assert data.quotes["type"].value_counts().to_dict() == {"call": calls, "put": puts}
    np.testing.assert_allclose(data.quotes["implied_vol"], vol, atol=tolerance)


def test_a_saturday_listing_that_settles_at_friday_s_open():
    data = read_market("prices_2014.csv", "morning_settlement.csv", rates=0)
    assert_volatility(data, 0.2, 15, 15, 1e-4)
    assert set(data.quotes["expiry"].dt.strftime("%F")) == {"2014-06-20"}
    assert data.select().quotes["date"].nunique() == 3


def test_untraded_rows_under_another_name_for_the_volume():
    data = read_market(quotes="nse_history_untraded.csv")
    assert data.dropped["reason"].tolist() == ["not traded"] * 12
    assert_volatility(data, 0.2, 9, 9)


def test_the_index_beside_its_futures():
    data = read_market(quotes="deribit_index_price.csv", units={"price": "underlying"})
    assert data.prices.tolist() == [50000, 50400, 49800]
    assert_volatility(data, 0.5, 18, 18, 1e-3)


def test_rates_that_ended_years_ago():
    with pytest.raises(DataError, match="The rates end on 2015-06-12"):
        read_market("prices.csv", "quotes.csv", rates="rates_stale.csv")


def test_one_spot_for_three_dates():
    with pytest.raises(DataError, match=r"has 3 dates\. Pass prices"):
        read_market(quotes="quotes.csv", supply={"spot": 1000})


def test_holidays_with_an_open_of_zero():
    data = read_market("nasdaq_holidays.csv")
    assert len(data.prices) == 13
    assert data.dropped["reason"].tolist() == ["market closed"] * 2


@pytest.mark.parametrize(
    ("name", "count"), [("cboe_old_quote_table.csv", 10), ("orats.csv", 15), ("refinitiv.csv", 5)]
)
def test_layouts_that_need_no_arguments(name, count):
    assert_volatility(read_market("prices.csv", name), 0.2, count, count, 1e-3)


def test_a_surface_by_delta():
    quotes = read_market("prices.csv", "vsurfd_put_25.csv", rates=0).quotes
    total = 0.24 * np.sqrt(np.tile([30, 60, 91, 122], 3) / 365)
    spot = np.repeat([1000, 1006, 997], 4)
    np.testing.assert_allclose(
        quotes["strike"], spot * np.exp(total * (total / 2 - norm.isf(0.25)))
    )
    assert set(quotes["type"]) == {"put"}


def test_currency_quotes_under_two_header_rows():
    supply = {"date": "filename", "foreign_rate": 0.03}
    data = read_market("prices.csv", "fx_by_delta_2024-03-04.csv", rates=0.05, supply=supply)
    assert len(data.quotes) == 50
    week = data.quotes[:5]
    np.testing.assert_allclose(week["implied_vol"], [0.077, 0.073, 0.07, 0.069, 0.0705])
    call_delta = week["delta"] - (week["type"] == "put")
    spot_delta = call_delta * np.exp(-0.03 * 7 / 365)
    np.testing.assert_allclose(spot_delta[[0, 1, 3, 4]], [-0.1, -0.25, 0.25, 0.1])
    assert week["delta"][2] == pytest.approx(0.5)
    with pytest.raises(DataError, match="need the foreign rate"):
        read_market("prices.csv", "fx_by*.csv", rates=0.05, supply={"date": "filename"})


def test_a_hint_that_works_when_pasted(capsys):
    assert main(["check", "--returns", "french.csv"]) == 2
    command = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert command[0] == "svzoo"
    assert main(command[1:]) == 0
    data = read_market(returns="french.csv", columns={"return": "Mkt-RF"})
    np.testing.assert_allclose(data.returns[:2], [0.0061, -0.0112])
