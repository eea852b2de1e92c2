"""Programs that follow a release's docs keep working.

They are that release's snippets on less data, and change only with a break that the changelog
lists. Their data are the simulated example, so the results are held to its truth.
"""

import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from tests import oracles
from zoo.cli import main

PROGRAMS = Path(__file__).parent / "c73ac80" / "programs"

pytestmark = pytest.mark.filterwarnings("ignore::zoo.FitWarning")


@pytest.fixture(autouse=True)
def market(tmp_path, monkeypatch):
    """The example, which is also in the files of the folder that a program runs in."""
    market = zoo.example("simulated")
    monkeypatch.chdir(tmp_path)
    market.prices.rename("close").to_csv("index.csv")
    columns = ["date", "expiry", "strike", "type", "price", "forward", "discount"]
    market.quotes[columns].to_csv("options.csv", index=False)
    return market


def run(name):
    return runpy.run_path(str(PROGRAMS / f"{name}.py"), run_name="__main__")


def assert_finds_the_volatility(idata, market, within=0.005):
    found = zoo.analysis.volatility(idata)["median"]
    assert (found - np.sqrt(market.truth["v"][found.index])).abs().mean() < within


def true_puts(idata, market):
    """The puts at 95 and 100 for 30 days, on a fit's last date."""
    date = zoo.analysis.volatility(idata).index[-1]
    discount = np.exp(-0.02 * 30 / 365)
    terms = {"date": date, "strike": [95.0, 100.0], "maturity": 30 / 365, "type": "put"}
    puts = pd.DataFrame(terms | {"forward": market.prices[date] / discount, "discount": discount})
    return oracles.heston_prices(puts, market.truth["v"], market.truth)


def test_reading_selecting_and_pricing(market, capsys):
    names = run("reading")
    np.testing.assert_allclose(names["market"].quotes["implied_vol"], market.quotes["implied_vol"])
    assert names["data"].prices.index.equals(pd.date_range("2021-01", "2021-03-31", freq="W-WED"))
    assert names["data"].quotes["date"].nunique() == 13
    assert "2021-03-31" in capsys.readouterr().out
    calls = [
        oracles.heston_call(k, 0.5, 0.04, 1.5, 1.5 * 0.04, 0.5, -0.6) for k in np.log([0.9, 1, 1.1])
    ]
    np.testing.assert_allclose(names["prices"], 100 * np.array(calls), atol=1e-5)
    assert 0.25 > names["vols"][0] > names["vols"][1] > names["vols"][2] > 0.15


def test_a_fit_and_its_prices_hedges_and_forecasts(market):
    names = run("fitting")
    assert names["summary"].loc["rho", "mean"] == pytest.approx(-0.6, abs=0.15)
    assert names["summary"].loc["error_scale", "mean"] == pytest.approx(0.005, rel=0.2)
    assert_finds_the_volatility(names["idata"], market)

    puts, predicted = names["puts"], names["predicted"]
    np.testing.assert_allclose(puts["model_price"], true_puts(names["idata"], market), atol=0.1)
    assert puts["delta"].between(-1, 0).all()
    assert predicted["date"].nunique() == 5
    assert (predicted["model_price"] / predicted["price"] - 1).abs().median() < 0.1
    assert names["coverage"]["predictive 95%"] > 0.8

    ratios, errors = names["hedges"].ratios, names["hedges"].errors
    assert ((ratios["ratio"] > 0) == (ratios["type"] == "call")).mean() > 0.8
    assert errors.index.tolist() == [1, 5]

    risk, variance = names["risk"].iloc[-1], names["ahead"].table["average_variance"].iloc[-1]
    normal = 2.33 * np.sqrt(variance * 21 / 252)
    assert 0.8 * normal < risk["value_at_risk99"] < risk["expected_shortfall99"] < 1.6 * normal


def test_the_command(market):
    for line in (PROGRAMS / "command.sh").read_text().splitlines():
        if words := shlex.split(line, comments=True):
            assert main(words[1:]) == 0, line
    assert_finds_the_volatility(zoo.load("fit/posterior.nc"), market)
    summary = pd.read_csv("fit/summary.csv", index_col=0)
    assert summary.loc["rho", "mean"] == pytest.approx(-0.6, abs=0.15)
    assert Path("fit/report.html").exists()
    assert len(pd.read_csv("fit/forecast.csv")) == 10
    predicted = pd.read_csv("fit/predictions.csv")
    assert (predicted["model_price"] / predicted["price"] - 1).abs().median() < 0.1


@pytest.mark.slow
def test_comparing_and_rolling():
    names = run("comparing")
    assert names["table"].loc["Heston", "probability"] > 0.99
    assert names["coverage"]["predictive 95%"] > 0.8
    heston, flat = (names["tables"][x] for x in ("Heston", "Black-Scholes"))
    assert heston["return_score"].count() == 22
    assert heston["quote_score"].mean() > flat["quote_score"].mean()


@pytest.mark.slow
def test_the_market_preset(market):
    names = run("preset")
    np.testing.assert_allclose(
        names["puts"]["model_price"], true_puts(names["idata"], market), atol=0.25
    )


@pytest.mark.slow
def test_a_law_of_one_s_own(market):
    idata = run("own_law")["idata"]
    assert zoo.summary(idata).loc["gamma", "mean"] == pytest.approx(0.5, abs=0.3)
    assert_finds_the_volatility(idata, market)


@pytest.mark.slow
def test_a_model_of_one_s_own(market):
    names = run("own_model")
    assert "v" not in names["parameters"]["posterior"]
    assert zoo.summary(names["idata"]).loc["rho", "mean"] == pytest.approx(-0.6, abs=0.15)
    assert_finds_the_volatility(names["idata"], market)
