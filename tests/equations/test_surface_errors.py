"""Surface errors in a model: their layout, density and draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import zoo
from benchmarks.common import with_spreads
from custom_ops.kernels.surface import LEVEL, SQUARE, WEIGHT, follow_all
from tests import oracles
from tests.calculus import untransformed_terms
from tests.custom_ops.test_surface import PARAMETERS, TRUTH, layout_of, logp
from tests.markets import known, small_market
from zoo.blocks import specification_of, with_independent_errors
from zoo.equations.observations import black_prices
from zoo.equations.observations._surface import Surface, surface_medians
from zoo.equations.observations._surface_layout import _shapes

NAMES = ["error_field", "error_scale", "error_weekend", "error_df"]
pytestmark = pytest.mark.usefixtures("no_laplace")


def simulated(size, **options):
    return zoo.simulate("heston", TRUTH | {"error_scale": 0.001}, size, random_seed=1, **options)


def test_the_density_is_that_of_the_quoted_prices():
    data, point = with_spreads(small_market(size=12)), dict(zip(NAMES, PARAMETERS, strict=True))
    point |= TRUTH | {"v": data.truth["v"].to_numpy()}
    found = untransformed_terms(zoo.heston(data), point)["quotes"]

    price = oracles.heston_prices(data.quotes, data.truth["v"], TRUTH)
    vol, layout = data.quotes["implied_vol"].to_numpy(), layout_of(data)
    (errors, _), (high, dear), (low, cheap) = (
        oracles.vega_error(data.quotes, vol + step, price) for step in (0, 1e-5, -1e-5)
    )
    slopes = np.bincount(layout.date, np.log((high - low) / (dear - cheap)))
    expected = logp(errors, layout.tables) + slopes
    np.testing.assert_allclose(np.bincount(layout.date, found), expected, atol=1e-4)


def test_the_shapes_add_up_to_a_matern_field():
    places = np.random.default_rng(1).uniform([-1.5, -1.4], [1.5, 2.5], (40, 2))
    distance = np.sqrt(3) * np.linalg.norm((places[:, None] - places) / [2.5, 2], axis=-1)
    expected = (1 + distance) * np.exp(-distance)
    np.testing.assert_allclose(_shapes(places) @ _shapes(places).T, expected, atol=0.06)


def test_a_date_s_layout_ignores_its_own_prices_and_all_later_ones():
    data = with_spreads(small_market())
    is_late = data.quotes["date"] >= data.quotes["date"].unique()[9]
    quotes = data.quotes.copy()
    quotes.loc[is_late, ["price", "implied_vol", "delta"]] *= 0.9
    one, other = layout_of(data), layout_of(replace(data, quotes=quotes))
    errors = np.random.default_rng(1).normal(0, 0.01, len(quotes))
    gaps = logp(errors, one.tables) - logp(errors, other.tables)
    assert not gaps[:10].any()
    assert gaps[10:].all()


def test_the_level_weighs_quotes_near_the_money_and_thirty_days():
    layout = layout_of(data := simulated(4))
    quotes, vol = data.quotes, layout.vol[layout.date]
    z = np.log(quotes["strike"] / quotes["forward"]) / (vol * np.sqrt(quotes["maturity"]))
    weight = np.exp(-(z**2) / 2 - np.log(quotes["maturity"] * 365 / 30) ** 2)
    expected = weight / weight.groupby(quotes["date"]).transform("sum")
    np.testing.assert_allclose(layout.tables.quotes[WEIGHT], expected, atol=0.01)


def test_an_expiry_keeps_its_slot_and_hands_it_on_when_it_has_expired():
    layout = layout_of(data := zoo.example("simulated"))
    slots = pd.Series(layout._slot).groupby(data.quotes["expiry"])
    assert (slots.nunique() == 1).all()
    assert slots.ngroups == layout._is_new.sum() > 12
    assert layout._slot.max() == 3
    assert not layout._chains.assign(x=layout._slots).duplicated(["date", "x"]).any()


def test_weekends_weigh_on_a_friday_and_not_on_a_monday():
    layout = layout_of(simulated(6, days=[10]))
    shares = layout.calendar[::5] / layout.vol[:-1]
    # From a Monday, a Friday and a Monday, ten days hold 8, 6 and 8 weekdays.
    np.testing.assert_allclose(shares[[0, 4, 5]], np.log(np.array([8, 6, 8]) / (50 / 7)) / 2)


def test_quotes_at_constant_tenors_keep_a_slot_for_each():
    np.testing.assert_array_equal(layout_of(simulated(90))._slots, np.tile([0, 1], 90))


def test_a_new_tenor_leaves_its_neighbour_its_slot():
    data = simulated(3, days=(84, 91))
    is_early = (data.quotes["date"] < data.prices.index[2]) & (data.quotes["maturity"] < 0.24)
    slots = layout_of(replace(data, quotes=data.quotes[~is_early]))._slots
    np.testing.assert_array_equal(slots, [0, 0, 1, 0])


def test_simulated_markets_have_the_model_s_errors():
    data = simulated(300, errors="surface")
    assert data.truth["error_field"] == surface_medians()["error_field"]
    assert_student_t(data.quotes["price"], data, data.truth)


def test_pymc_draws_them_too():
    data, truth = simulated(300), TRUTH | surface_medians()
    model = pm.do(zoo.heston(data, truth), {"v": data.truth["v"].to_numpy()})
    assert_student_t(pm.draw(model["quotes"], random_seed=1, mode="FAST_COMPILE"), data, truth)


def assert_student_t(prices, data, truth):
    """A date's squared distance over its count has Fisher's distribution. Its level is normal."""
    quotes, tables = data.quotes, layout_of(data).tables
    terms = quotes["forward"], quotes["strike"], quotes["maturity"]
    vol = zoo.pricing.implied_vol(prices, *terms, call=quotes["type"] == "call")
    errors = oracles.vega_error(quotes, vol, oracles.heston_prices(quotes, data.truth["v"], TRUTH))
    found = follow_all(errors[0], np.array([truth[x] for x in NAMES]), *tables, False)[1]
    assert stats.kstest(found[SQUARE] / 9, stats.f(9, truth["error_df"]).cdf).pvalue > 0.01
    assert stats.kstest(found[LEVEL], "norm").pvalue > 0.01


def test_the_fitted_surface_leaves_the_noise():
    data = zoo.simulate(
        "heston", TRUTH | {"error_scale": 5e-4}, 30, errors="surface", random_seed=1
    )
    truth = {name: x for name, x in data.truth.items() if name != "v"}
    idata = known(data, truth, zoo.Errors("surface"), size=30)
    table = zoo.analysis.pricing_errors(idata, draws=2)
    assert table["residual"].std() < 5e-4 < table["error"].std() / 5
    date, last = data.prices.index[-1], table.iloc[-5:]
    smile = zoo.analysis.smile(idata, date, draws=2).iloc[-41:]
    found = np.interp(last["strike"], smile["strike"], smile["fitted_vol"])
    np.testing.assert_allclose(found, last["fitted_vol"], atol=5e-5)


@pytest.mark.parametrize("deltas", [(0.2, 0.5, 0.8), (0.5,)])
def test_bands_with_the_error_cover_at_their_rate(deltas):
    data = simulated(30, days=(21, 84)[: len(deltas)], deltas=deltas)
    errors = Surface(zoo.Errors("surface"), data, data.dt.to_numpy())
    p = {name: np.full(4000, x) for name, x in (surface_medians() | {"error_df": 1e3}).items()}
    scales = errors.lasting_scale(data.quotes, None, p)
    found = np.std(errors.simulated(p, np.random.default_rng(1)) / scales, axis=0)
    np.testing.assert_allclose(found, 1, atol=0.15)


def test_intervals_hold_the_quotes_of_a_last_date_that_has_none():
    data = simulated(5, days=(21, 84))
    whole = Surface(zoo.Errors("surface"), data, data.dt.to_numpy())
    truth, rng = surface_medians() | {"error_scale": 6e-4}, np.random.default_rng(1)
    p, rows = {x: np.full(4000, y) for x, y in truth.items()}, np.arange(40, 50)
    earlier = whole.continued(replace(data, quotes=data.quotes[:40]), whole.dt)
    options = data.quotes[40:].assign(expiry=data.quotes["expiry"][30:40].to_numpy())
    errors = whole.simulated(p, rng)
    states = earlier._follow(errors[:, :40], p, slice(0, 4))[2]
    scale = earlier._scale(options, earlier.layout.last_covariance(0.04, 1), p)
    no_weekend = p | {"error_weekend": np.zeros(4000)}
    gaps = errors[:, rows] - truth["error_weekend"] * whole.layout.calendar[rows]
    gaps -= earlier._surface(options, states, no_weekend)
    inside = np.abs(gaps) < stats.t(truth["error_df"]).ppf(0.95) * scale
    np.testing.assert_allclose(inside.mean(axis=0), 0.9, atol=0.07)


def test_calls_and_puts_at_one_volatility_are_refused():
    quotes = (data := simulated(5)).quotes
    both = pd.concat([quotes.assign(type=x) for x in ("call", "put")])
    columns = ["date", "expiry", "strike", "type", "implied_vol", "forward", "discount"]
    twins = zoo.read_market(data.prices, both[columns])
    with pytest.raises(zoo.DataError, match="50 quotes repeat the implied volatility"):
        zoo.heston(twins)
    assert "error_field" in zoo.heston(twins.select())


def test_the_summary_gives_no_true_scale_for_errors_of_another_kind():
    data = simulated(10)
    idata = known(data, {})
    draws = xr.DataArray(np.ones((1, 200)), dims=("chain", "draw"))
    idata["posterior"]["error_scale"] = idata["posterior"]["rho"] = draws
    assert zoo.summary(idata).loc["error_scale", "truth"] == 0.001
    idata["posterior"]["error_field"] = draws
    found = zoo.summary(idata)["truth"]
    assert np.isnan(found["error_scale"])
    assert found["rho"] == data.truth["rho"]


def test_a_flat_smile_explains_none_of_the_shape():
    data = simulated(10)
    errors = Surface(zoo.Errors("surface"), data, data.dt.to_numpy())
    p = {name: np.full(3, x) for name, x in surface_medians().items()}
    flat = black_prices(data.quotes, np.full((3, len(data.quotes)), 0.15))
    assert errors.checks(flat, p)[1]["law_share"] == pytest.approx(0, abs=1e-6)


def test_a_prior_that_only_they_have_keeps_them_from_the_papers_samplers():
    with pytest.raises(ValueError, match='errors="vega"'):
        zoo.steps.paper_scheme(model := zoo.heston(small_market(), {"error_field": 0.01}))
    assert specification_of(model).are_errors_given


def test_they_are_the_default_for_a_panel_but_not_for_one_date_or_a_paper():
    data = small_market()
    one_date = replace(data, quotes=data.quotes[data.quotes["date"] == data.prices.index[0]])
    models = {
        "surface": [zoo.heston(data), zoo.black_scholes(data), zoo.svj(data, preset="market")],
        "vega": [
            zoo.heston(one_date, {"error_df": 5}),
            zoo.heston(data, preset="yang"),
            zoo.loglinear(data, preset="paper"),
        ],
    }
    for kind, built in models.items():
        assert {specification_of(x).errors.kind for x in built} == {kind}
    assert set(NAMES) <= {rv.name for rv in models["surface"][2].free_RVs}


@pytest.mark.parametrize("priors", [{}, {"error_scale": 0.02, "rho": -0.5}])
def test_the_papers_samplers_get_the_model_with_independent_errors(priors):
    default, papers = (
        specification_of(zoo.heston(small_market(), priors, errors=x, feller=True))
        for x in (None, "vega")
    )
    found = with_independent_errors(default)
    assert (found.errors, found.priors) == (papers.errors, papers.priors)
    assert found.parameters == papers.parameters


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
