"""Returns as input, splits, gaps, and numbers on another scale."""

import numpy as np
import pandas as pd
import pytest

from zoo.data import DataError, read_market

DATES = pd.bdate_range("2023-12-04", periods=60)
LOGS = pd.Series(np.random.default_rng(1).normal(0, 0.012, 59), DATES[1:])
PRICES = 100 * np.exp(LOGS.reindex(DATES, fill_value=0).cumsum())


@pytest.mark.parametrize(
    ("given", "options"),
    [
        (LOGS, {}),
        (100 * LOGS, {}),
        (np.log(PRICES).diff()[::-1], {}),
        (np.exp(LOGS), {}),
        (LOGS.map(lambda x: f"{abs(x):.12f}" + "-" * (x < 0)), {}),
        (np.expm1(LOGS), {"log_returns": False}),
        (np.expm1(LOGS).rename("RET"), {}),
        ((100 * np.expm1(LOGS)).map("{!r}%".format).rename("simple return"), {}),
    ],
)
def test_returns_give_the_prices_back(given, options):
    prices = read_market(returns=given, **options).prices
    assert list(prices.index) == list(DATES)
    np.testing.assert_allclose(prices, PRICES)


def test_returns_and_prices_are_told_apart(panel):
    np.testing.assert_allclose(read_market(LOGS.rename("Log return")).prices, PRICES)
    np.testing.assert_allclose(
        read_market(pd.DataFrame({"ret": LOGS, "close": PRICES})).prices, PRICES
    )
    for arguments, message in [
        ({"returns": PRICES}, "like prices"),
        ({"prices": PRICES.rename("returns")}, "like prices"),
        ({"prices": LOGS}, "pass it with returns="),
        ({"returns": 12 * LOGS}, "units={'returns': 'percent'}"),
        ({"returns": LOGS, "quotes": panel()}, "need the price's level"),
        ({"returns": LOGS[:2]}, "at least 3"),
    ]:
        with pytest.raises(DataError, match=message):
            read_market(**arguments)
    calm = read_market(returns=12 * LOGS, units={"returns": "percent"})
    np.testing.assert_allclose(calm.returns, 0.12 * LOGS)


@pytest.mark.parametrize("ratio", [2, 1.5, 10, 1 / 8])
def test_a_split_is_refused_adjusted_or_kept(ratio):
    raw = PRICES * np.where(DATES < "2024-01-12", ratio, 1)
    quotes = pd.DataFrame({"date": DATES, "days": 30, "strike": raw, "forward": raw, "iv": 0.2})
    with pytest.raises(DataError, match=r"on 2024-01-12, which looks like a split.*splits="):
        read_market(raw)
    data = read_market(raw, quotes.reset_index(drop=True), splits="adjust")
    np.testing.assert_allclose(data.prices, PRICES)
    np.testing.assert_allclose(data.quotes["price"] / data.prices.values, 0.02287, rtol=1e-3)
    np.testing.assert_allclose(read_market(raw, splits="keep").prices, raw)


def test_a_crash_and_a_gap_are_noted():
    assert not read_market(PRICES).notes
    assert (
        "on 2024-01-12. Check"
        in read_market(PRICES * np.where(DATES[29] > DATES, 1.75, 1)).notes[0]
    )
    assert "up to 31 days after 2023-12-15" in read_market(PRICES.drop(DATES[10:30])).notes[0]


def test_rates_near_zero_in_percent(panel):
    rows, rates = panel(), pd.Series([0.05, 0.03, 0.04], DATES[:3])
    with pytest.raises(DataError, match="'rate': 'percent'"):
        read_market(quotes=rows, rates=rates)
    for given, units, rate in [
        (rates.rename("DTB3"), None, 0.0004),
        (rates, {"rate": "percent"}, 0.0004),
        (rates, {"rate": "decimal"}, 0.04),
    ]:
        quotes = read_market(quotes=rows, rates=given, units=units).quotes
        np.testing.assert_allclose(-np.log(quotes["discount"]) / quotes["maturity"], rate)


def test_other_scales_are_named_with_their_cure(panel):
    rows = panel()
    clean = read_market(quotes=rows)
    for name, factor in {"strike": 100, "price": 100}.items():
        scaled = rows.assign(**{name: factor * rows[name]})
        with pytest.raises(DataError, match=f"units={{'{name}': 0.01}}"):
            read_market(quotes=scaled)
        pd.testing.assert_frame_equal(
            read_market(quotes=scaled, units={name: 0.01}).quotes, clean.quotes
        )
    with pytest.raises(DataError, match="adjusted for splits"):
        read_market(clean.prices / 2, rows.drop(columns="spot"))
    with pytest.raises(DataError, match="labels swapped"):
        read_market(quotes=rows.assign(type=rows["type"][::-1].to_numpy()))
    with pytest.raises(DataError, match="share no date"):
        read_market(clean.prices.shift(365, "D"), rows)


def test_tables_of_other_underlyings_do_not_slip_in(panel):
    paid = pd.DataFrame({"ticker": ["A", "B"], "ex_date": DATES[5], "amount": [0.5, 3]})
    assert read_market(PRICES, dividends=paid, underlying="A").dividends.tolist() == [0.5]
    both = pd.DataFrame({("Close", "^GSPC"): 40 * PRICES, ("Close", "^VIX"): 20.0})
    assert set(read_market(both, vix=both, underlying="^GSPC").vix) == {0.2}
    for arguments, message in [
        ({"dividends": paid}, "mixes underlyings"),
        ({"prices": 2 * PRICES, "quotes": panel()}, "the same underlying"),
        ({"vix": 40 * PRICES}, "too large for vix"),
        ({"quotes": panel(), "rates": 525}, "basis points"),
    ]:
        with pytest.raises(DataError, match=message):
            read_market(**{"prices": PRICES} | arguments)


def test_codes_for_missing_values_and_lone_percent_signs(panel):
    assert len(read_market(returns=(100 * LOGS).mask(LOGS.index == DATES[9], -99.99)).dropped) == 1
    assert len(read_market(PRICES, vix=(PRICES / 5).mask(DATES[9] == DATES, 9999)).dropped) == 1
    rates = pd.Series(["5.25%", "5.25", "5.25", "-99.99"], DATES[:4])
    quotes = read_market(quotes=panel(), rates=rates).quotes
    np.testing.assert_allclose(-np.log(quotes["discount"]) / quotes["maturity"], 0.0525)


def test_a_total_under_the_rates_says_nothing_of_their_unit(panel, write):
    quotes = panel().query("type == 'call'")
    rates = write("date,rate\n2024-01-09,0.0512\n2024-01-10,0.0513\nTotal,0.7\n")
    first = read_market(quotes=quotes, rates=rates).quotes.iloc[0]
    assert first["discount"] == pytest.approx(np.exp(-0.0513 * 30 / 365))
