import numpy as np
import pandas as pd
import pytest

import zoo

DATES = pd.bdate_range("2024-03-04", periods=11)
PRICES = pd.Series(100.0, DATES)
CASH = pd.Series(
    [0.5, 1.0, 2.0, 4.0], pd.to_datetime(["2024-03-04", "2024-03-09", "2024-04-03", "2024-04-04"])
)


def test_forwards_lose_the_dividends_after_the_date_and_up_to_expiry():
    quotes = pd.DataFrame(
        {"date": DATES[[0, 5]], "expiry": "2024-04-03", "strike": 99, "implied_vol": 0.2}
    )
    data = zoo.read_market(PRICES, quotes, rates=0.05, dividends=CASH)

    def grown(days):
        return np.exp(0.05 * days / 365)

    assert data.quotes["forward"].tolist() == pytest.approx(
        [100 * grown(30) - grown(25) - 2, 100 * grown(23) - 2]
    )


def test_returns_include_dividends_also_after_thinning(tmp_path):
    (tmp_path / "cash.csv").write_text(
        "Ex-date,Dividend\n2024-03-09,1\n2024-03-12,0.5\n2024-03-12,0.25\nsoon,1\n"
    )
    data = zoo.read_market(PRICES, dividends=tmp_path / "cash.csv")
    paid = data.returns[data.returns != 0]
    assert paid.to_dict() == pytest.approx({DATES[5]: np.log(1.01), DATES[6]: np.log(1.0075)})
    assert data.select(every="W-WED").returns.tolist() == pytest.approx([np.log(1.0175), 0])
    assert data.dropped[["source", "reason"]].to_numpy().tolist() == [
        ["dividends", "unreadable date"]
    ]


def test_dividends_in_other_units_are_refused():
    with pytest.raises(zoo.DataError, match="over half the price"):
        zoo.read_market(PRICES, dividends=100 * CASH)
