import numpy as np
import pandas as pd
import pytest

import zoo
from tests import oracles
from tests.markets import small_market


def test_volatility_bands_are_quantiles_by_date(fitted):
    band, vol = zoo.analysis.volatility(fitted, 0.5), np.sqrt(fitted["posterior"]["v"])
    assert band.index.equals(small_market().prices.index)
    inside = (vol > band["lower"].to_numpy()) & (vol < band["upper"].to_numpy())
    np.testing.assert_allclose(inside.mean(("chain", "draw")), 0.5, atol=0.002)


def test_model_prices_are_those_of_the_draws(fitted):
    draw = fitted["posterior"].to_dataset().isel(chain=0, draw=0)
    p = {name: float(draw[name]) for name in draw if name != "v"}
    table = zoo.analysis.pricing_errors(fitted, draws=1)
    np.testing.assert_allclose(
        table["model_price"], oracles.heston_prices(table, draw["v"].to_series(), p), atol=1e-6
    )
    assert zoo.analysis.pricing_errors(fitted)["error"].std() == pytest.approx(0.005, rel=0.3)


def test_the_smile_s_band_holds_the_true_smile(fitted):
    data, date = small_market(), "2021-01-12"
    smile = zoo.analysis.smile(fitted, date, prob=0.995)
    price = oracles.heston_prices(smile, data.truth["v"], data.truth)
    terms = (smile[name] for name in ("forward", "strike", "maturity", "discount"))
    truth = zoo.pricing.implied_vol(price, *terms, smile["type"] == "call")
    assert ((smile["lower"] < truth) & (truth < smile["upper"])).all()
    assert (smile["upper"] - smile["lower"]).max() < 0.04


def test_a_date_without_quotes_has_a_smile_and_a_term_structure(fitted):
    date, data = pd.Timestamp("2021-01-06"), small_market()
    smile = zoo.analysis.smile(fitted, date)
    assert (smile["maturity"] * 365).unique().round().tolist() == [30, 90]
    table, t = zoo.analysis.term_structure(fitted, date, 0.995), data.truth
    tau = table.index.to_numpy() / 365
    calls = [oracles.heston_call(0, x, t["v"][date], t["kappa_q"], 0.16, 0.5, -0.6) for x in tau]
    assert (
        pd.Series(zoo.pricing.implied_vol(calls, 1, 1, tau), table.index)
        .between(table["lower"], table["upper"])
        .all()
    )
    month = smile[:41]
    assert np.interp(1, month["strike"] / month["forward"], month["median"]) == pytest.approx(
        table.loc[30, "median"], abs=2e-4
    )
    with pytest.raises(ValueError, match="nearest is 2021-01-08"):
        zoo.analysis.smile(fitted, "2021-01-09")


def test_bands_by_bucket_hold_the_quotes_only_with_the_error(fitted):
    bare, wide = (zoo.analysis.bucket_fit(fitted, with_error=flag) for flag in (False, True))
    assert bare["quotes"].sum() == 80
    assert wide[["above", "below"]].sum(axis=None) <= 12 < bare[["above", "below"]].sum(axis=None)
    assert (wide["band_width"] > bare["band_width"]).all()
    pooled = np.sqrt(np.average(bare["rmse"] ** 2, weights=bare["quotes"]))
    assert pooled == pytest.approx(
        np.sqrt((zoo.analysis.pricing_errors(fitted)["error"] ** 2).mean()), rel=0.03
    )
    every = zoo.example("simulated").select(end="2021-02-12")
    assert zoo.analysis.bucket_fit(fitted, every)["quotes"].sum() == len(every.quotes)


def test_smile_slopes_by_quartile(fitted):
    table = zoo.analysis.smile_slopes(fitted)
    chains = small_market().quotes.groupby(["date", "expiry"])["implied_vol"]
    slopes = (chains.first() - chains.last())[chains.size() > 1]
    assert np.average(table["market"], weights=table["dates"]) == pytest.approx(slopes.mean())
    assert table["market"].xs(1, level="expiry").is_monotonic_increasing
    assert np.average(table["median"], weights=table["dates"]) == pytest.approx(
        slopes.mean(), abs=0.003
    )


def test_derived_figures(fitted):
    p, found = fitted["posterior"], zoo.analysis.derived(fitted)
    np.testing.assert_allclose(np.exp(-p["kappa"] * found["half_life"]), 0.5)
    np.testing.assert_allclose(found["theta_q"] * found["kappa_q"], p["kappa"] * p["theta"])
    np.testing.assert_allclose(found["feller_ratio"] * p["sigma"] ** 2 / 2, p["kappa"] * p["theta"])
