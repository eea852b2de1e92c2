"""Prices for many draws, from the tables of a few."""

import numpy as np
import pytest

import zoo
from tests import oracles
from tests.markets import small_market
from zoo import pricing
from zoo.equations.observations._observation import vol_with_vega_errors
from zoo.forecasting import _tables
from zoo.forecasting._tables import Grid, Tables
from zoo.results import Fit, one_by_one


@pytest.mark.parametrize("misled", [False, True])
def test_every_draw_s_curves_are_its_own_prices(fitted, misled, monkeypatch):
    fit = Fit(fitted)
    draws, quotes = fit.draws(60), fit.data.quotes[-6:]
    tables, priced = Tables(fit, Grid.around(fit.medians()["v"]), quotes), []
    table = tables._table
    monkeypatch.setattr(tables, "_table", lambda p: priced.append(p) or table(p))
    if misled:
        monkeypatch.setattr(tables, "_probe", lambda p: np.ones(_tables._PROBES))
    found = tables.at(draws)(np.arange(6))(draws["v"][:, -1:])[:, 0]
    assert len(priced) > 60 if misled else len(priced) < 25
    for prices, p in zip(found, one_by_one(draws), strict=True):
        v = 0 * fit.data.prices + p["v"][-1]
        np.testing.assert_allclose(prices, oracles.heston_prices(quotes, v, p), atol=1e-3)


def test_a_price_lies_its_error_times_its_own_vega_from_the_model_s():
    rng = np.random.default_rng(1)
    tau, vol = rng.uniform(0.005, 1, 5000), rng.uniform(0.05, 0.8, 5000)
    k, errors = rng.normal(0, 1.5 * vol * tau**0.5), 0.02 * rng.standard_t(3, 5000)
    found = vol_with_vega_errors(k, tau, vol, errors)
    new, old = (pricing.black(1, np.exp(k), tau, x, call=k >= 0) for x in (found, vol))
    vega = zoo.pricing.vega(1, np.exp(k), tau, found)
    np.testing.assert_allclose(new - old, errors * vega, atol=1e-13, rtol=1e-8)


def test_a_variance_beyond_the_grid_is_refused(fitted, monkeypatch):
    around = Grid.around
    monkeypatch.setattr(Grid, "around", lambda path: around(path / 1000))
    later = small_market(size=36)
    with pytest.raises(zoo.DataError, match="too far above any in the fit"):
        zoo.predict(fitted, later, draws=5, random_seed=1)
