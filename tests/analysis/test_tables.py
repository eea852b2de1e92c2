import numpy as np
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


def test_a_date_without_quotes_names_the_nearest(fitted):
    with pytest.raises(ValueError, match="nearest are on 2021-01-05"):
        zoo.analysis.smile(fitted, "2021-01-06")
