"""Yield curves, stale rates, and rates from parity."""

import numpy as np
import pandas as pd
import pytest

from zoo.data import DataError, read_market

SPOT = pd.Series(100.0, pd.bdate_range("2024-01-10", periods=3))
DAYS = np.array([10, 60, 365, 900])
QUOTES = pd.DataFrame({"date": "2024-01-11", "days": DAYS, "strike": 100, "iv": 0.2})


def rates_of(data):
    return -np.log(data.quotes["discount"]) / data.quotes["maturity"]


@pytest.mark.parametrize("level", [5.0, 0.05])
@pytest.mark.parametrize(
    "header", ['Date,"1 Mo","3 Mo","4 Mo","2 Yr"', "DATE,BC_1MONTH,BC_3MONTH,BC_4MONTH,BC_2YEAR"]
)
def test_the_treasury_s_curve(write, header, level):
    yields = level * np.array([1, 1.1, 0.8])
    rows = "01/16/2024,9,9,9,9\n01/11/2024,{},{},,{}\n01/10/2024,1,1,1,1\n".format(*yields)
    data = read_market(SPOT, QUOTES, rates=write(f"{header}\n{rows}"))
    expected = np.interp(DAYS, [365 / 12, 365 / 4, 730], 2 * np.log1p(yields / 200))
    np.testing.assert_allclose(rates_of(data), expected)
    assert data.dropped.empty


@pytest.mark.parametrize(
    "text",
    [
        "date,days,rate\n20240110,7,9\n20240111,730,4\n20240111,7,5\n20240112,9,9\n",
        "date,tenor,rate\n2024-01-11,1W,0.05\n2024-01-11,2Y,0.04\n",
        f"date,maturity,rate\n2024-01-11,{7 / 365},5\n2024-01-11,2,4\n",
        "date,1W,2Y\n2024-01-09,5%,4%\n",
    ],
)
def test_zero_curves(write, text):
    data = read_market(SPOT, QUOTES, rates=write(text))
    np.testing.assert_allclose(rates_of(data), np.interp(DAYS, [7, 730], [0.05, 0.04]))


def test_a_curve_s_units_are_not_guessed(write):
    with pytest.raises(DataError, match="percent or a decimal"):
        read_market(
            SPOT, QUOTES, rates=write("date,days,rate\n20240111,7,0.112\n20240111,90,0.2\n")
        )
    with pytest.raises(DataError, match="'tenor' has no unit"):
        read_market(SPOT, QUOTES, rates=write("date,tenor,rate\n20240111,1,5\n20240111,3,4\n"))


def test_french_s_return_on_bills(write):
    text = ",Mkt-RF,SMB,RF\n" + "".join(f"2024011{i},0.5,0.1,0.02\n" for i in range(3))
    data = read_market(SPOT, QUOTES, rates=write(text))
    np.testing.assert_allclose(rates_of(data), 252 * np.log(1.0002))


def test_a_stray_tenor_is_no_curve(write):
    text = "date,1M,1Y,10Y\n2024-01-09,5,5,5\n2024-01-10,1,1,1\n2024-01-11,,,4\n"
    np.testing.assert_allclose(rates_of(read_market(SPOT, QUOTES, rates=write(text))), 0.01)


def test_a_curve_beside_a_file_of_yields(write):
    curve = write("observation_date,DGS1MO,DGS5\n2024-01-11,0.2,0.2\n", "curve.csv")
    yields = write("date,dividend_yield\n2024-01-11,0.015\n", "yields.csv")
    data = read_market(SPOT, QUOTES, rates=[curve, yields])
    np.testing.assert_allclose(data.quotes["forward"], 100 * np.exp((0.002 - 0.015) * DAYS / 365))


def test_old_values_are_named():
    daily = pd.DataFrame({"rate": 0.051, "q": 0.02}, pd.bdate_range("2022-06-01", "2024-01-11"))
    assert "serve" not in " ".join(read_market(SPOT, QUOTES, rates=daily).notes)
    notes = " ".join(read_market(SPOT, QUOTES, rates=daily[:"2023-10-31"]).notes)
    assert "The rates end on 2023-10-31" in notes
    with pytest.raises(DataError, match="The dividend yields end on 2022-06-30"):
        read_market(SPOT, QUOTES, rates=daily.assign(q=daily["q"][:"2022-06"]))
    # A list of a central bank's decisions has no need of later rows.
    decisions = pd.Series([0.0125, 0.051], pd.to_datetime(["2019-03-20", "2020-03-18"]))
    assert "end on 2020-03-18" in " ".join(read_market(SPOT, QUOTES, rates=decisions).notes)


def test_rates_that_parity_contradicts(panel):
    assert "parity gives 5.0%" in " ".join(read_market(quotes=panel(), rates=0.005).notes)
    assert "parity gives" not in " ".join(read_market(quotes=panel(), rates=0.045).notes)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0.003, 0.03, 0.1])
def test_closing_prices_give_a_rate_on_every_date_or_on_none(panel, noise, seed):
    rng, rows = np.random.default_rng(seed), panel(dates=40, strikes=range(96, 106, 2))
    rows["price"] = (rows["price"] + noise * rng.standard_t(3, len(rows))).round(2)
    data = read_market(quotes=rows[rng.random(len(rows)) < 0.85])
    if noise < 0.01:
        np.testing.assert_allclose(rates_of(data), 0.05, atol=0.006)
    else:
        assert (rates_of(data) == 0).all()
        assert "Rates are needed" in " ".join(data.notes)


def test_a_date_without_pairs_takes_the_rate_before(panel):
    rows = panel(dates=8).assign(forward=100.0)
    is_thin = (rows["date"] == "2024-01-10") & (rows["type"] == "put")
    np.testing.assert_allclose(rates_of(read_market(quotes=rows[~is_thin])), 0.05)


def test_real_closing_prices_do_not_flip(market_dir):
    data = read_market(quotes=market_dir / "txo_2018_2019.csv.gz", columns={"price": "close"})
    assert (data.quotes["discount"] == 1).all()
