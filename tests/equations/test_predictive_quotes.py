"""PyMC's draws of the quotes have the density's law, and none lies under its intrinsic value."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import zoo
from custom_ops.kernels.black import quoted_values
from tests.markets import small_market
from zoo import Errors, pricing
from zoo.equations.observations import option_terms, panel_of
from zoo.equations.observations._observation import vol_with_vega_errors
from zoo.studies._calibration import PriorMarkets
from zoo.studies._tasks import build

DATA = small_market(size=8)
*TERMS, DISCOUNT = option_terms(DATA.quotes)
CALL = (DATA.quotes["type"] == "call").to_numpy()
INTRINSIC = DISCOUNT * np.maximum(np.where(CALL, 1, -1) * (TERMS[0] - TERMS[1]), 0)
# Half the quotes' volatility, so that the vega is far from its tangent at the observed quotes.
FLAT = {"mu": 0.0, "theta": 0.01}
FAIR = pricing.black(*TERMS, 0.1, DISCOUNT, CALL)
TWO_BUCKETS = {"delta_edges": [0.5], "day_edges": []}

pytestmark = pytest.mark.usefixtures("no_laplace")


def drawn(errors, count, **parameters):
    model = zoo.black_scholes(DATA, FLAT | parameters, errors=errors)
    return pm.draw(model["quotes"], count, random_seed=1, mode="FAST_COMPILE")


def in_own_vegas(quotes):
    vol = pricing.implied_vol(quotes, *TERMS, DISCOUNT, CALL)
    return (quotes - FAIR) / pricing.vega(*TERMS, vol, DISCOUNT)


@pytest.mark.parametrize("df", [None, 6])
def test_vega_errors_are_in_each_drawn_quote_s_own_vega(df):
    tails = {"error_df": df} if df else {}
    quotes = drawn(Errors(student_t=bool(df)), 200, error_scale=0.02, **tails)
    assert (quotes >= INTRINSIC).all()
    shocks = in_own_vegas(quotes).ravel() / 0.02
    assert stats.kstest(shocks, (stats.t(df) if df else stats.norm).cdf).pvalue > 0.01


def test_vega_errors_persist_and_correlate():
    errors = Errors(covariance="full", persistent=True, **TWO_BUCKETS)
    scales, panel = np.array([0.01, 0.02]), panel_of(errors, DATA)
    quotes = drawn(errors, 400, error_scale=list(scales), error_ar=0.7, error_partial=[-0.5])
    shocks = in_own_vegas(quotes) / scales[panel["bucket"].cat.codes]
    assert shocks.std() == pytest.approx(1, abs=0.04)
    next_day = panel[panel["gap"] == 1]
    lagged = shocks[:, next_day.index] * shocks[:, next_day["previous"]]
    assert lagged.mean() == pytest.approx(0.7, abs=0.06)
    pair = next(x for x in panel.groupby("row").indices.values() if len(x) == 2)
    assert np.corrcoef(shocks[:, pair].T)[0, 1] == pytest.approx(-0.5, abs=0.1)


@pytest.mark.parametrize("kind", ["price", "log"])
def test_other_errors_follow_the_density_above_the_intrinsic_value(kind):
    quotes = drawn(kind, 300, error_scale=0.5)
    law = stats.norm(FAIR, 0.5) if kind == "price" else stats.lognorm(0.5, scale=FAIR)
    assert (quotes >= INTRINSIC).all()
    # A draw at the bound stands for any of the ranks under it.
    is_bound = np.isclose(quotes, INTRINSIC, rtol=1e-12, atol=0)
    ranks = law.cdf(quotes) * np.where(is_bound, np.random.default_rng(2).random(quotes.shape), 1)
    assert is_bound.mean() > 0.02
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "errors",
    [
        Errors(),
        Errors("log", student_t=True, persistent=True),
        Errors("price", regression=True, covariance="diagonal"),
        Errors("price", student_t=True, covariance="full"),
        Errors("surface"),
    ],
    ids=lambda x: x.kind,
)
def test_no_draw_from_heston_s_prior_is_under_the_intrinsic_value(errors):
    model = zoo.heston(DATA, errors=errors)
    prior = pm.sample_prior_predictive(
        40, model, var_names=["quotes"], random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert (prior["prior_predictive"]["quotes"].to_numpy() >= INTRINSIC - 1e-12).all()


def test_a_calibration_study_keeps_the_errors_that_pass_the_bound():
    model = partial(zoo.black_scholes, priors=FLAT | {"error_scale": 0.5}, errors="price")
    markets = PriorMarkets(*build(model, DATA))
    quotes = np.array([markets.draw(seed)[0].quotes["price"] for seed in range(50)])
    assert (quotes < INTRINSIC).mean() > 0.05
    assert stats.kstest((quotes - FAIR).ravel() / 0.5, "norm").pvalue > 0.01


@pytest.mark.parametrize("k", [0.0, 1e-4, 0.1, 1.0])
def test_the_solver_agrees_with_brent_s_method_far_from_the_model_s_price(k):
    def miss(vol, price, error):
        terms = 1, np.exp(k), 1, vol
        return pricing.black(*terms) - price - error * pricing.vega(*terms)

    for vol, error in [(0.2, -0.15), (0.2, 1.5), (0.2, 1e-9), (0.9, -0.5), (3.0, 0.3)]:
        price = float(pricing.black(1, np.exp(k), 1, vol))
        expected = optimize.brentq(miss, 1e-6, 20, (price, error))
        assert vol_with_vega_errors(k, 1.0, vol, error) == pytest.approx(expected, rel=1e-8)
        value = quoted_values(*np.array([[k], [price], [error]]))[0]
        assert value == pytest.approx(pricing.black(1, np.exp(k), 1, expected), rel=1e-6)


def test_an_error_that_no_quote_has_gives_no_volatility():
    k, vol, error = np.array([[0, 0.1, -0.2], [0.1, 0, -0.1], [0.1, np.nan, 0.1]]).T
    assert np.isnan(vol_with_vega_errors(k, 1.0, vol, error)).all()
    assert quoted_values(*np.array([[0.0], [0.04], [-0.2]])) == 0
