import numpy as np
import pytest

from zoo.data import read_market


@pytest.mark.parametrize(
    ("name", "rows", "year", "dates", "gap"),
    [
        ("txo_2018_2019.csv.gz", 95_494, "2018", 247, 0.003),
        ("txo_2002_2003.csv.gz", 28_602, "2003", 249, 0.01),
    ],
)
def test_taiex_options(market_dir, name, rows, year, dates, gap):
    data = read_market(quotes=market_dir / name)
    chosen = data.select(year, year)
    assert len(chosen.prices) == chosen.quotes["date"].nunique() == dates
    assert 3000 < len(chosen.quotes) < 4000
    assert len(chosen.quotes) + (chosen.dropped["source"] == "quotes").sum() == rows
    np.testing.assert_allclose(chosen.dt, 1 / 252)
    # Taiwan's short rates were under 3% throughout.
    assert (-np.log(data.quotes["discount"]) / data.quotes["maturity"]).between(-0.01, 0.04).all()

    near = data.select(year, year, per_expiry=None, delta=(0.25, 0.75), otm=False).quotes
    vols = near.pivot(index=["date", "expiry", "strike"], columns="type", values="implied_vol")
    difference = (vols["call"] - vols["put"]).dropna()
    assert abs(difference.mean()) < gap / 3
    assert difference.abs().median() < gap
