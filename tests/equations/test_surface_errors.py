"""Surface errors in a model: their layout, density and draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import zoo
from benchmarks.common import with_spreads
from custom_ops.kernels.surface import least_shocks
from tests import oracles
from tests.calculus import untransformed_terms
from tests.custom_ops.test_surface import PARAMETERS, dense_laws
from tests.markets import small_market
from zoo.equations.observations._surface import (
    history_of,
    layout_of,
    surface_medians,
    surface_values,
)
from zoo.equations.observations._surface_layout import owners_of_shocks

TRUTH = {"mu": 0.05, "kappa": 5.0, "theta": 0.04, "sigma": 0.5, "rho": -0.7, "lam": -1.0}
NAMES = ["error_skew", "error_curve", "error_level", "error_term", "error_expiry"]
NAMES += ["error_expiry_skew", "error_days", "error_expiry_days", "error_scale", "error_spread"]
NAMES += ["error_weekend"]
pytestmark = pytest.mark.usefixtures("no_laplace")


def layout(data):
    return layout_of(data, data.dt.to_numpy())


def history(data):
    return history_of(data, data.dt.to_numpy(), data)


def test_the_density_is_that_of_the_quoted_prices():
    data, point = with_spreads(small_market(size=12)), dict(zip(NAMES, PARAMETERS, strict=True))
    point |= TRUTH | {"error_df": 5.0, "v": data.truth["v"].to_numpy()}
    found = untransformed_terms(zoo.heston(data, errors="surface"), point)["quotes"]

    price, vol = (
        oracles.heston_prices(data.quotes, data.truth["v"], TRUTH),
        data.quotes["implied_vol"],
    )
    (errors, _), (high, dear), (low, cheap) = (
        oracles.vega_error(data.quotes, vol.to_numpy() + step, price) for step in (0, 1e-5, -1e-5)
    )
    slopes = np.log((high - low) / (dear - cheap))
    for rows, mean, scale in dense_laws(errors, layout(data)):
        expected = stats.multivariate_t(mean, scale, point["error_df"]).logpdf(errors[rows])
        assert found[rows].sum() == pytest.approx(expected + slopes[rows].sum(), abs=1e-5)


def test_a_date_s_layout_ignores_its_own_prices_and_all_later_ones():
    data = with_spreads(small_market())
    is_late = data.quotes["date"] >= data.quotes["date"].unique()[9]
    quotes = data.quotes.copy()
    quotes.loc[is_late, ["price", "implied_vol", "delta"]] *= 0.9
    one, other = layout(data), layout(replace(data, quotes=quotes))
    known = one.date_of_quotes <= 9
    np.testing.assert_array_equal(one.quotes[known], other.quotes[known])
    np.testing.assert_array_equal(one.dates[:10], other.dates[:10])
    assert (one.dates[10:, 3] != other.dates[10:, 3]).all()


def test_an_expiry_keeps_its_slot_over_gaps_in_trading_days():
    data = small_market()
    chains = data.quotes.groupby(["date", "expiry"]).size().reset_index()
    chains[["gap", "slot"]] = layout(data).chains[:, 2:]
    assert (chains.groupby("expiry")["slot"].nunique() == 1).all()
    position = pd.Series(data.prices.index.get_indexer(chains["date"]))
    expected = position.groupby(chains["expiry"]).diff().dropna()
    np.testing.assert_allclose(chains["gap"][expected.index], expected)
    assert expected.max() == 2


def test_the_scale_rises_after_the_surface_has_been_restless():
    data = small_market()
    quotes, day = data.quotes.copy(), pd.factorize(data.quotes["date"])[0]
    quotes.loc[day == 9, "implied_vol"] *= np.resize([0.8, 1.2], np.sum(day == 9))
    calm, restless = history(data), history(replace(data, quotes=quotes))
    np.testing.assert_array_equal(calm.scale[:10], restless.scale[:10])
    ratio = restless.scale[11:] / calm.scale[11:]
    assert ratio[0] > 1.1
    assert (np.diff(ratio) < 0).all()


def test_a_date_s_scale_grows_with_the_move_since_the_last_quotes():
    data = zoo.simulate("heston", TRUTH | {"error_scale": 0.001}, 10, random_seed=1)
    days = data.prices.index
    data = replace(data, quotes=data.quotes[data.quotes["date"].isin(days[[2, 3, 7]])])
    found = history(data)
    expected = [1.0]
    for vol, (start, end) in zip(found.vol[1:], [(2, 3), (3, 7), (7, len(days) - 1)], strict=True):
        move = np.log(data.prices.iloc[end] / data.prices.iloc[start])
        expected.append(np.sqrt(2 / 3 + move**2 / (vol**2 * (end - start) / 252) / 3))
    np.testing.assert_allclose(found.stir, expected)
    np.testing.assert_allclose(layout(data).dates[:, 3], (found.scale * expected)[:3])


def test_weekends_weigh_on_a_friday_and_not_on_a_monday():
    data = zoo.simulate("heston", TRUTH | {"error_scale": 0.001}, 6, days=[10], random_seed=1)
    tables = layout(data)
    shares = tables.quotes[::5, 5] / history(data).vol[:-1]
    # From a Monday, a Friday and a Monday, ten days hold 8, 6 and 8 weekdays.
    np.testing.assert_allclose(shares[[0, 4, 5]], np.log(np.array([8, 6, 8]) / (50 / 7)) / 2)


def test_quotes_at_constant_tenors_keep_a_slot_for_each():
    data = zoo.simulate("heston", TRUTH | {"error_scale": 0.001}, 90, random_seed=1)
    np.testing.assert_array_equal(layout(data).chains[:, 3], np.tile([0, 1], 90))


def test_a_new_tenor_leaves_its_neighbour_its_slot():
    data = zoo.simulate("heston", TRUTH | {"error_scale": 0.001}, 3, days=(84, 91), random_seed=1)
    is_early = (data.quotes["date"] < data.prices.index[2]) & (data.quotes["maturity"] < 0.24)
    chains = layout(replace(data, quotes=data.quotes[~is_early])).chains
    np.testing.assert_array_equal(chains[:, 3], [0, 0, 1, 0])


def test_simulated_markets_have_the_model_s_errors():
    truth = TRUTH | {"error_scale": 0.002}
    data = zoo.simulate("heston", truth, 300, errors="surface", random_seed=1)
    assert data.truth["error_skew"] == surface_medians()["error_skew"]
    quotes, v = data.quotes, data.truth["v"][data.quotes["date"]].to_numpy()
    terms = quotes["forward"], quotes["strike"], quotes["maturity"]
    price = zoo.pricing.heston(*terms, v, 4, 0.05, 0.5, -0.7, call=quotes["type"] == "call")
    errors = oracles.vega_error(quotes, quotes["implied_vol"].to_numpy(), price)[0]
    assert_student_t(errors, data, data.truth)


def test_pymc_draws_them_too():
    data = zoo.simulate("heston", TRUTH | {"error_scale": 0.002}, 300, random_seed=1)
    truth = TRUTH | surface_medians()
    model = pm.do(zoo.heston(data, truth, errors="surface"), {"v": data.truth["v"].to_numpy()})
    drawn = pm.draw(model["quotes"], random_seed=1, mode="FAST_COMPILE")
    quotes, v = data.quotes, data.truth["v"][data.quotes["date"]].to_numpy()
    terms = quotes["forward"], quotes["strike"], quotes["maturity"]
    price = zoo.pricing.heston(*terms, v, 4, 0.05, 0.5, -0.7, call=quotes["type"] == "call")
    vol = zoo.pricing.implied_vol(drawn, *terms, call=quotes["type"] == "call")
    assert_student_t((drawn - price) / zoo.pricing.vega(*terms, vol), data, truth)


def assert_student_t(errors, data, truth):
    """A date's squared distance over its count has Fisher's law."""
    tables, values = layout(data), np.array(surface_values(truth))
    shocks = least_shocks(errors, values, *tables)
    owners = owners_of_shocks(tables)
    squares = np.bincount(owners, shocks**2)
    assert stats.kstest(squares / 10, stats.f(10, truth["error_df"]).cdf).pvalue > 0.01


def test_the_spread_s_share_is_a_parameter_only_with_spreads():
    bare = small_market()
    bare = replace(bare, quotes=bare.quotes.assign(bid=np.nan, ask=np.nan))
    assert "error_spread" not in zoo.heston(bare, {"error_spread": 0.3}, errors="surface")
    assert "error_spread" in zoo.heston(with_spreads(bare), errors="surface")


@pytest.mark.parametrize(
    "option", [{"student_t": True}, {"persistent": True}, {"covariance": "full"}]
)
def test_they_take_no_other_options(option):
    with pytest.raises(ValueError, match="already Student-t, persistent and correlated"):
        zoo.Errors("surface", **option)


def test_quotes_out_of_order_are_refused():
    data = small_market()
    with pytest.raises(zoo.DataError, match="order of their dates and expiries"):
        zoo.heston(replace(data, quotes=data.quotes[::-1]), errors="surface")
