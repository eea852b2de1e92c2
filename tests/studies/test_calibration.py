from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import zoo
from benchmarks.calibration import MODELS, REPLICATIONS, cases
from tests.markets import small_market
from zoo.studies._calibration import Calibration, PriorMarkets, _labels, band, p_value
from zoo.studies._tasks import build

QUIET = {"random_seed": 1, "progressbar": False}


def test_the_band_holds_uniform_ranks_as_often_as_it_says():
    ranks = np.random.default_rng(5).integers(50, size=(3000, 200))
    counts = (ranks[:, :, None] <= np.arange(49)).sum(axis=1)
    low, high = band(200, 50, 0.1)
    outside = ((counts < low) | (counts > high)).any(axis=1)
    assert outside.mean() == pytest.approx(0.1, abs=0.015)
    np.testing.assert_array_equal([p_value(x, 50) <= 0.1 for x in ranks], outside)


@pytest.mark.parametrize(("shift", "width"), [(0.4, 1), (0, 0.65), (0, 1.6)])
def test_a_biased_narrow_or_wide_posterior_is_caught(shift, width):
    rng = np.random.default_rng(2)
    draws = rng.normal(shift, width, (49, 200))
    assert p_value((draws < rng.normal(size=200)).sum(axis=0), 50) < 0.001


def test_the_verdict_names_what_is_wrong():
    even, runs = np.arange(200) % 50, pd.DataFrame({"ess": [99] * 200, "divergences": 0})
    good = Calibration(
        ranks=pd.DataFrame({"mu": even}), runs=runs.assign(error=None), random_seed=1
    )
    assert str(good).startswith("Passed")
    bad = Calibration(**vars(good) | {"ranks": good.ranks.assign(rho=even // 2)})
    assert "NOT passed" in str(bad)
    assert "ranks of rho leave" in str(bad)
    assert [x.get_title()[:3] for x in zoo.plots.calibration(bad).axes] == ["mu,", "rho"]
    failing = runs.assign(error=[None] * 150 + ["why"] * 50)
    lossy = Calibration(ranks=good.ranks[:150], runs=failing, random_seed=1)
    assert not lossy.passed
    assert "50 more gave no fit. The first: why" in str(lossy)


def test_simulated_quotes_have_the_model_s_errors():
    data = small_market()
    truth = {x: data.truth[x] for x in ("mu", "kappa", "theta", "sigma", "rho", "lam")}
    model, spec = build(partial(zoo.heston, priors=truth | {"error_scale": 0.01}), data)
    before, markets, shocks = model["quote_terms"].get_value(), PriorMarkets(model, spec), []
    kappa = truth["kappa"] + truth["lam"]
    law = kappa, truth["kappa"] * truth["theta"] / kappa, truth["sigma"], truth["rho"]
    for seed in range(8):
        drawn, values = markets.draw(seed)
        np.testing.assert_allclose(drawn.returns, values["returns"], atol=1e-12)
        q, v = drawn.quotes, pd.Series(values["v"], data.prices.index)
        terms = q["forward"], q["strike"], q["maturity"]
        fair = zoo.pricing.heston(*terms, v[q["date"]], *law, q["discount"], q["type"] == "call")
        shocks += [(q["price"] - fair) / zoo.pricing.vega(*terms, q["implied_vol"], q["discount"])]
    assert stats.kstest(np.concatenate(shocks) / 0.01, "norm").pvalue > 0.01
    np.testing.assert_array_equal(model["quote_terms"].get_value(), before)


def test_a_right_model_passes_and_a_wrong_time_step_does_not():
    data, model = small_market(quotes=False), zoo.black_scholes
    assert zoo.calibrate(model, data, 30, draws=100, **QUIET).passed
    wrong = partial(zoo.calibrate, partial(model, dt=1 / 1000), data, 10, simulator=model, **QUIET)
    result = wrong()
    assert result.p_values["theta"] < 1e-4
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(wrong(pool).ranks, result.ranks)


def test_a_vector_s_elements_are_named_by_their_coordinates():
    with pm.Model(coords={"bucket": ["near", "far"]}) as model:
        pm.Normal("named", dims="bucket")
    assert _labels(model, "named", (2,)) == ["named[near]", "named[far]"]
    assert _labels(model, "bare", (1, 2)) == ["bare[0, 0]", "bare[0, 1]"]
    assert _labels(model, "scalar", ()) == ["scalar"]


def test_mistakes_are_named():
    data = small_market(quotes=False)
    built = zoo.black_scholes(data)

    def tilted(data):
        with zoo.black_scholes(data) as model:
            pm.Potential("tilt", model["mu"])
        return model

    for arguments, message in [
        ((built, data), "must be a function"),
        ((zoo.heston, data.prices), "must be MarketData"),
        ((zoo.heston, data, 3), "replications must be"),
        ((tilted, data), "tilt cannot be simulated"),
        ((lambda _: built, data, 10), "from the data it is given"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            zoo.calibrate(*arguments, **QUIET)


@pytest.mark.slow
def test_surface_errors_are_calibrated():
    assert cases()["Heston, surface errors"](REPLICATIONS // 2, **QUIET).passed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Heston, matched, with quotes", "Planted: a day taken as 1/365"])
def test_heston_is_calibrated_and_a_planted_error_is_not(name):
    assert cases()[name](REPLICATIONS // 2, **QUIET).passed == name.startswith(tuple(MODELS))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SVCJ", "Two factors"])
def test_the_larger_models_are_calibrated(name):
    assert cases()[name](REPLICATIONS // 4, **QUIET).passed
