"""A fit supplies a smaller step or more draws itself."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import zoo
from tests.markets import small_market
from zoo.sampling import Mixing, _sample
from zoo.sampling._sample import SamplingLoop

pytestmark = pytest.mark.filterwarnings("ignore::zoo.FitWarning")


@pytest.fixture
def runs(monkeypatch):
    """The options of each run of NUTS. The first has a fault that a test can set."""

    class Runs(list):
        fault = staticmethod(lambda run: None)

    def watched(compiled, options, *others):
        outcome = usual(compiled, options, *others)
        if not found:
            found.fault(outcome.run)
        found.append(options)
        return outcome

    usual, found = _sample.run_with_surrogate, Runs()
    monkeypatch.setattr(_sample, "run_with_surrogate", watched)
    return found


def fit(draws=500, **options):
    model = zoo.heston(small_market(vix=True))
    return zoo.fit(model, draws, random_seed=1, progressbar=False, **options)


def diverge(run, count=2):
    run.statistics["diverging"][0, :count] = True


def test_a_few_divergences_get_smaller_steps(runs):
    runs.fault = diverge
    idata = fit(900)  # with fewer draws, chance alone can lift R-hat over 1.01
    assert [x["target_accept"] for x in runs] == [0.9, 0.9875]
    assert zoo.diagnose(idata).converged
    assert "had 2 divergences, so a second took smaller steps" in str(zoo.diagnose(idata))
    assert json.loads(idata.attrs["svzoo_settings"])["target_accept"] == 0.9


def test_divergences_alone_keep_the_coordinates_and_the_length(runs, monkeypatch):
    monkeypatch.setattr("zoo.sampling._nuts.StraightView", None)
    runs.fault = diverge
    assert zoo.diagnose(fit(1000)).converged
    assert runs[1]["target_accept"] == 0.9875
    assert "thin" not in runs[1]


def test_slow_chains_run_longer_and_keep_the_draws_asked_for(runs):
    def linger(run):
        run.records[0][:] = run.records[0][:, np.arange(500) // 15]

    runs.fault = linger
    idata = fit()
    assert runs[1]["thin"] == 3
    assert idata["posterior"].sizes["draw"] == idata["sample_stats"].sizes["draw"] == 500
    assert idata["sample_stats"]["n_steps"].min() >= runs[1]["thin"]
    assert zoo.diagnose(idata).converged


@pytest.mark.parametrize(("count", "options"), [(2, {"retry": False}), (200, {})])
def test_no_second_run_if_it_is_refused_or_would_not_do(runs, count, options):
    runs.fault = lambda run: diverge(run, count)
    assert zoo.diagnose(fit(**options)).divergences == count
    assert len(runs) == 1


def mixing(r_hat, ess, divergences=0):
    return Mixing(r_hat, ess, divergences, 1000 * (r_hat > 1.01))


@pytest.mark.parametrize(
    ("found", "wanted"),
    [
        ([mixing(1.011, 624), mixing(1.002, 1500)], [(0.95, 1)]),
        ([mixing(1.011, 624), mixing(1.012, 700)], [(0.95, 1), (0.9875, 2)]),
        ([mixing(1.15, 30, 4), mixing(1.003, 900, 1)], [(0.9875, 3), (0.9958, 3)]),
        ([mixing(1.15, 30), mixing(1.04, 90)], [(0.95, 3), (0.9875, 9)]),
        ([mixing(1.15, 30), mixing(1.1, 40)], [(0.95, 3)]),
        ([mixing(1.002, 2000, 3), mixing(1.002, 2000, 1)], [(0.9875, 1), (0.9958, 1)]),
        ([mixing(1.002, 2000, 3), mixing(1.002, 2000)], [(0.9875, 1)]),
        ([mixing(1.002, 2000, 200)], []),
        ([mixing(1.5, 6)], []),
    ],
)
def test_only_a_run_that_came_near_is_followed_by_another(found, wanted):
    def sampler(_, **options):
        runs.append((round(options["target_accept"], 4), options.get("thin", 1)))
        return SimpleNamespace(points=None)

    options, runs = {"chains": 4, "draws": 1000, "tune": 300, "target_accept": 0.9}, []
    compiled, verdicts = SimpleNamespace(is_standard=True, scored=["quotes"]), iter(found)
    SamplingLoop(compiled, options, stand_in=False, sampler=sampler).run(lambda _: next(verdicts))
    assert runs == [(0.9, 1), *wanted]
