"""Stand-in prices leave the posterior as it is, or are given up."""

import numpy as np
import pytensor.tensor as pt
import pytest

import zoo
from tests.markets import small_market
from zoo.geometry.stand_in import with_stand_ins
from zoo.inference.engine import _stand_in
from zoo.inference.engine._training import Trained, train
from zoo.inference.engine._weighing import MAX_SHIFT, _weighing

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


def test_the_posterior_and_the_marginal_likelihood_are_the_true_pricer_s(fitted, true_fit):
    assert zoo.diagnose(fitted).measures["stand_in_shift"] < MAX_SHIFT
    assert "stand_in_shift" not in zoo.diagnose(true_fit).measures
    assert_same_posterior(fitted, true_fit)
    assert_same_evidence(fitted, true_fit)


@pytest.mark.parametrize("failures", [1, 2])
def test_a_wrong_stand_in_is_refitted_and_then_given_up(failures, true_fit, monkeypatch):
    def spoilt(*arguments, **options):
        table, calls[:] = train(*arguments, **options).table, [*calls, options]
        if len(calls) <= failures:
            # The end of a table holds coefficients, which are far under 1.
            table[-len(table) // 2 :] *= 1.02
        return Trained(table, 0.0)

    calls = []
    monkeypatch.setattr(_stand_in, "train", spoilt)
    idata = zoo.fit(zoo.heston(small_market(vix=True)), **QUIET)
    found = zoo.diagnose(idata)
    assert calls == [{"thorough": False}, {"thorough": True}]
    assert ("stand_in_shift" in found.measures) == (failures == 1)
    assert ("The true pricer was used" in str(found)) == (failures == 2)
    assert_same_posterior(idata, true_fit)
    assert_same_evidence(idata, true_fit)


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
    outputs = with_stand_ins([price.sum(), price], [v], table, true=[price] * recorded)
    assert len(outputs) == (2 if recorded else 5)


@pytest.mark.slow
def test_a_few_quotes_in_a_crash_are_left_to_the_true_pricer(market_dir):
    market = zoo.read_market(quotes=market_dir / "txo_2020q1.csv.gz")
    data = market.select("2020-03", per_expiry=1, days=(7, 35), every="W-WED")
    idata = zoo.fit(zoo.svj(data), **QUIET)
    assert "The true pricer was used" in str(zoo.diagnose(idata))
    assert_same_posterior(idata, zoo.fit(zoo.svj(data), 1000, 4, 3, stand_in=False))


@pytest.mark.slow
def test_the_whole_crash_has_the_true_pricer_s_posterior(market_dir):
    data = zoo.read_market(quotes=market_dir / "txo_2020q1.csv.gz").select()
    quick, true = (zoo.fit(zoo.heston(data), stand_in=x, **QUIET) for x in (True, False))
    assert zoo.diagnose(quick).measures["stand_in_shift"] < MAX_SHIFT
    assert_same_posterior(quick, true)
    assert_same_evidence(quick, true)
