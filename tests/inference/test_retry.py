"""A fit supplies a smaller step or more draws itself."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import zoo
from tests.markets import small_market
from zoo.geometry import square_root_hints
from zoo.inference import _attempts
from zoo.inference._remedies import Remedies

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

    usual, found = _attempts.run_with_stand_in, Runs()
    monkeypatch.setattr(_attempts, "run_with_stand_in", watched)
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


def test_a_long_tail_keeps_its_coordinates_and_its_length(runs, monkeypatch):
    def diverge_and_linger(run):
        diverge(run)
        run.records[0][:] = run.records[0][:, :125].repeat(8, axis=1)

    tailed = replace(square_root_hints(), has_long_tail=True)
    monkeypatch.setattr("zoo.models._heston.square_root_hints", lambda: tailed)
    monkeypatch.setattr("zoo.inference.engine._views.StraightView", None)
    runs.fault = diverge_and_linger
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


def diagnosis(r_hat, ess, divergences=0):
    problems = ("slow",) * (r_hat > 1.01) + ("diverged",) * bool(divergences)
    return SimpleNamespace(r_hat=r_hat, ess=ess, divergences=divergences, problems=problems)


@pytest.mark.parametrize(
    ("diagnoses", "wanted"),
    [
        ([diagnosis(1.011, 624), diagnosis(1.002, 1500)], [(0.95, 1)]),
        (
            [diagnosis(1.011, 624), diagnosis(1.012, 700), diagnosis(1.02, 300)],
            [(0.95, 1), (0.9875, 2)],
        ),
        (
            [diagnosis(1.15, 30, 4), diagnosis(1.003, 900, 1), diagnosis(1, 900, 1)],
            [(0.9875, 3), (0.9958, 3)],
        ),
        ([diagnosis(1.15, 30), diagnosis(1.04, 90)], [(0.95, 3), (0.9875, 10)]),
        ([diagnosis(1.15, 30), diagnosis(1.1, 40)], [(0.95, 3)]),
        ([diagnosis(1.002, 2000, 3), diagnosis(1.002, 2000, 1)], [(0.9875, 1)]),
        ([diagnosis(1.002, 2000, 3), diagnosis(1.002, 2000)], [(0.9875, 1)]),
        ([diagnosis(1.002, 900, 11), diagnosis(1.011, 714)], [(0.9875, 1), (0.9875, 2)]),
        ([diagnosis(1.002, 900, 11), diagnosis(1.011, 714, 2)], [(0.9875, 1)]),
        ([diagnosis(1.5, 6)], []),
    ],
)
def test_a_third_run_follows_only_a_sparing_second_that_came_near(diagnoses, wanted):
    options = {"chains": 4, "draws": 1000, "tune": 300, "target_accept": 0.9}
    remedies = Remedies(options, was_shortened=True, has_long_tail=False)
    changes = [remedy.changes for each in diagnoses if (remedy := remedies.after(each))]
    assert [(round(x["target_accept"], 4), x.get("thin", 1)) for x in changes] == wanted
