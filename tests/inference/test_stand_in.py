"""Surrogate prices leave the posterior as it is, or are given up."""

import re

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr

import zoo
from tests.markets import small_market
from zoo.sampling import _surrogate, prepare
from zoo.sampling._compile import CompiledModel
from zoo.sampling._finishing import collect
from zoo.sampling._surrogate import MAX_SHIFT, Origin, Trained, _weighing, kept_draws, train
from zoo.transport import with_surrogates
from zoo.transport._surrogate import _affine

QUIET = {"random_seed": 2, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::zoo.FitWarning")


def assert_same_posterior(first, second):
    first, second = (zoo.summary(x) for x in (first, second))
    error = np.hypot(*(x["sd"] / np.sqrt(x["ess_bulk"]) for x in (first, second)))
    assert ((first["q50"] - second["q50"]).abs() < 5 * error).all()
    np.testing.assert_allclose(*(x["q95"] - x["q05"] for x in (first, second)), rtol=0.15)


def assert_same_evidence(first, second):
    first, second = map(zoo.marginal_likelihood, (first, second))
    assert abs(first.log_ml - second.log_ml) < 4 * np.hypot(first.se, second.se) < 0.4


def spoil(trained, factor):
    """The end of a table holds coefficients, which are far under 1."""
    table = trained.compiled.table
    table[-len(table) // 2 :] *= factor
    return Trained(trained.compiled.with_table(table), 0.0)


def test_the_posterior_and_the_marginal_likelihood_are_the_true_pricer_s(fitted, true_fit):
    assert zoo.diagnose(fitted).measures["stand_in_shift"] < MAX_SHIFT
    assert "stand_in_shift" not in zoo.diagnose(true_fit).measures
    assert_same_posterior(fitted, true_fit)
    assert_same_evidence(fitted, true_fit)


@pytest.mark.parametrize("failures", [1, 2])
def test_a_wrong_stand_in_is_refitted_and_then_given_up(failures, true_fit, monkeypatch):
    def spoilt(compiled, points, cores, origin):
        calls.append(origin)
        trained = train(compiled, points, cores, origin)
        return spoil(trained, 1.02) if len(calls) <= failures else trained

    calls = []
    monkeypatch.setattr(_surrogate, "train", spoilt)
    idata = zoo.fit(zoo.heston(small_market(vix=True)), retry=False, **QUIET)  # one run
    found = zoo.diagnose(idata)
    assert calls == [Origin.GUESSES, Origin.FAILED_CHECK]
    assert ("stand_in_shift" in found.measures) == (failures == 1)
    assert ("The true pricer was used" in str(found)) == (failures == 2)
    assert_same_posterior(idata, true_fit)
    assert_same_evidence(idata, true_fit)


def test_a_slightly_wrong_stand_in_s_draws_are_resampled(true_fit, monkeypatch):
    monkeypatch.setattr(_surrogate, "train", lambda *x: spoil(train(*x), 1.005))
    model = zoo.heston(small_market(vix=True))
    idata = zoo.fit(model, **QUIET)
    assert "The true pricer resampled" in str(zoo.diagnose(idata))
    assert_same_posterior(idata, true_fit)
    assert_same_evidence(idata, true_fit)
    compiled = CompiledModel(model)
    # All draws, since like ones share a part of their scores' computation.
    points = compiled.points(idata["posterior"].to_dataset())
    rows = [[x.copy() for x in compiled.record(point)] for chain in points for point in chain]
    columns = map(np.array, zip(*rows, strict=True))
    records = compiled.groups([x.reshape(*points.shape[:2], *x.shape[1:]) for x in columns])
    scores = collect(model, records, xr.Dataset(), [])["log_likelihood"]["quotes"]
    np.testing.assert_allclose(idata["log_likelihood"]["quotes"], scores, atol=1e-3)


def test_resampling_undoes_a_tilt_and_keeps_the_order():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(4, 5000))
    kept = kept_draws(0.4 * x, rng)
    assert (np.diff(kept) >= 0).all()
    np.testing.assert_allclose(np.take_along_axis(x, kept, 1).mean(axis=1), 0.4, atol=0.06)
    assert (kept_draws(0 * x, rng) == np.arange(5000)).all()


def test_weights_that_point_to_a_missed_tail_are_seldom_resampled():
    rng = np.random.default_rng(1)
    samples = rng.normal(size=(40, 4, 1000))
    kept = [kept_draws(np.maximum(x - 1, 0) ** 2 / 2, rng) for x in samples]
    assert sum(x is not None for x in kept) <= 6


@pytest.mark.parametrize("log_weight", [-30, 30, np.nan])
def test_a_chain_in_a_false_mode_is_not_resampled(log_weight):
    log_weights = np.zeros((4, 100))
    log_weights[2] = log_weight
    assert kept_draws(log_weights, np.random.default_rng(1)) is None


def test_far_from_its_draws_a_stand_in_gives_way_to_the_true_pricer(monkeypatch):
    model = zoo.heston(small_market(vix=True))
    prepare(model)
    true = CompiledModel(model)
    points = np.random.default_rng(1).normal(size=(300, true.size))
    quick = train(true, points, 1, Origin.GUESSES).compiled
    near, far = points[0], points[0] + 12 * (true.owners == "rho")
    assert 0 < abs(quick.density(near)[0] - true.density(near)[0]) < 0.3
    assert quick.density(far)[0] == true.density(far)[0]
    monkeypatch.setattr(_surrogate, "_AT_THE_EDGE", 1e12)
    boundless = train(true, points, 1, Origin.GUESSES).compiled
    assert abs(boundless.density(far)[0] - true.density(far)[0]) > 0.3


@pytest.mark.parametrize("tilt", [0.01, 0.2])
def test_a_tilt_s_shift_and_ratio_are_measured(tilt):
    x = np.random.default_rng(1).normal(size=(1600, 2))
    found, least = _weighing(3 + tilt * x[:, 0], x, 32, 1600)
    assert least < tilt < found.shift < 1.25 * tilt
    assert abs(found.log_ratio - 3 - tilt**2 / 2) < 3 * found.log_ratio_se


@pytest.mark.parametrize("recorded", [False, True])
def test_a_user_s_pricer_has_a_stand_in_unless_its_prices_are_recorded(recorded):
    v, table = pt.dvector(), pt.dvector()
    price = zoo.ops.heston(100, [90, 110], 0.5, v, 2.0, 0.04, 0.5, -0.6)
    outputs = with_surrogates([price.sum(), price], [v], table, true=[price] * recorded)
    assert len(outputs) == (2 if recorded else 5)


def test_jumps_of_no_size_have_finite_features():
    parameters = pt.as_tensor([2.0, 0.08, 0.5, -0.6, 1.0, 0.0, 0.0])
    assert np.isfinite(_affine(None, parameters).eval()).all()


@pytest.mark.slow
def test_a_stand_in_for_a_few_quotes_in_a_crash_is_not_trusted(market_dir):
    market = zoo.read_market(quotes=market_dir / "txo_2020q1.csv.gz")
    data = market.select("2020-03", per_expiry=1, days=(7, 35), every="W-WED")
    found = zoo.diagnose(zoo.fit(zoo.svj(data, errors="vega"), retry=False, **QUIET))
    assert "stand_in_shift" not in found.measures
    assert re.search("The true pricer (was used|resampled)", str(found))


@pytest.mark.slow
def test_a_failed_check_in_a_crash_still_gives_the_true_posterior(market_dir):
    market = zoo.read_market(quotes=market_dir / "txo_2020q1.csv.gz")
    data = market.select("2020-02", per_expiry=2, days=(7, 35), every="W-WED")
    # Resampling leaves a tail ESS of about 5% of the draws, and a width needs several hundred.
    quick = zoo.fit(zoo.heston(data, errors="vega"), 4000, retry=False, **QUIET)
    true = zoo.fit(zoo.heston(data, errors="vega"), 2000, 4, 3, retry=False, stand_in=False)
    assert "they could have moved a mean" in str(zoo.diagnose(quick))
    assert_same_posterior(quick, true)


@pytest.mark.slow
def test_the_whole_crash_has_the_true_pricer_s_posterior(market_dir):
    data = zoo.read_market(quotes=market_dir / "txo_2020q1.csv.gz").select()
    quick, true = (
        zoo.fit(zoo.heston(data, errors="vega"), stand_in=x, **QUIET) for x in (True, False)
    )
    assert zoo.diagnose(quick).measures["stand_in_shift"] < MAX_SHIFT
    assert_same_posterior(quick, true)
    assert_same_evidence(quick, true)
