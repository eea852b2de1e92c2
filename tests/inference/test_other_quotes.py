"""Heston's parameters, recovered from files of trades and of currency quotes by delta."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import zoo
from tests import trades

LAW = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.6, "lam": -1.5}
RATE, INCOME = 0.05, 0.02


def heston_vols(law, k, years, v):
    speed = law["kappa"] + law["lam"]
    priced = speed, law["kappa"] * law["theta"] / speed, law["sigma"], law["rho"]
    price = zoo.pricing.heston(1, np.exp(k), years, v, *priced, call=k >= 0)
    return zoo.pricing.implied_vol(price, 1, np.exp(k), years, call=k >= 0)


def assert_recovered(data, truth, path):
    idata = zoo.fit(zoo.heston(data), random_seed=1, progressbar=False)
    truth = pd.Series(truth | {"kappa_q": truth["kappa"] + truth["lam"]})
    table = zoo.summary(idata).loc[truth.index]
    assert ((table["mean"] - truth).abs() < 3.5 * table["sd"]).all()
    assert (table["sd"] < 0.15 * truth.abs())[["sigma", "rho", "kappa_q"]].all()
    np.testing.assert_allclose(idata["posterior"]["v"].mean(("chain", "draw")), path, rtol=0.2)


@pytest.mark.slow
def test_trades(tmp_path):
    market = zoo.simulate("heston", LAW, 40, random_seed=1)
    expiries = market.prices.index[-1] + pd.to_timedelta([10, 65], unit="D")
    strikes = (market.prices.median() * np.linspace(0.9, 1.1, 5)).round()
    rows = trades.moments(market.prices, expiries, strikes, 2, seed=2)
    years, v = trades.years_left(rows), market.truth["v"][rows["date"]].to_numpy()
    k = np.log(rows["strike"] / rows["spot"]) - (RATE - INCOME) * years
    noise = 0.003 * np.random.default_rng(3).normal(size=len(rows))
    vol = heston_vols(LAW, k.to_numpy(), years.to_numpy(), v) + noise
    rows["price"] = trades.black_scholes(rows, vol, RATE, INCOME)
    rows.to_csv(tmp_path / "trades.csv", index=False)

    data = zoo.read_market(quotes=tmp_path / "trades.csv", rates=RATE).select(per_expiry=None)
    assert data.quotes.duplicated(["date", "expiry", "strike"]).mean() > 0.4
    assert_recovered(data, LAW, market.truth["v"])


def test_currency_quotes_by_delta(tmp_path):
    law = LAW | {"theta": 0.012, "sigma": 0.25, "rho": -0.3}
    market = zoo.simulate("heston", law, 40, random_seed=4)
    rng, parts = np.random.default_rng(5), []
    for days in (14, 91):
        years, vols = days / 365, {}
        for delta in (-0.25, 0, 0.25):
            # A spot delta, or that of a straddle. The strike and its volatility fix each other.
            d1 = np.sign(delta) * norm.ppf(abs(delta) * np.exp(INCOME * years)) if delta else 0
            vol, noise = np.full(40, 0.1), rng.normal(0, 0.001, 40)
            for _ in range(12):
                k = vol * np.sqrt(years) * (vol * np.sqrt(years) / 2 - d1)
                vol = heston_vols(law, k, years, market.truth["v"].to_numpy()) + noise
            vols[delta] = 100 * vol
        quoted = {"tenor": f"{days // 7}W", "ATM": vols[0], "25D RR": vols[0.25] - vols[-0.25]}
        quoted["25D BF"] = (vols[0.25] + vols[-0.25]) / 2 - vols[0]
        parts.append(pd.DataFrame(quoted, market.prices.index))
    pd.concat(parts).to_csv(tmp_path / "vols.csv")

    carry = {"rates": RATE, "supply": {"foreign_rate": INCOME}}
    data = zoo.read_market(market.prices, tmp_path / "vols.csv", **carry).select()
    assert len(data.quotes) == 240
    assert_recovered(data, law, market.truth["v"])
