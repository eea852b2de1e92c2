"""Programs written for a release keep working, and its saved work keeps opening.

Each folder here was written by the release of its name, and is never written again.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.releases import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
SAVED = [path for release in RELEASES for path in sorted(release.glob("*.nc"))]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
each_fit = pytest.mark.parametrize("path", SAVED, ids=lambda x: f"{x.parent.name}/{x.stem}")

# Defaults that gave wrong results, as (then, now). The old value must still be accepted.
CORRECTED = {"transition": ("'euler'", "None"), "fit --transition": ("'euler'", "None")}


def breaks_in_call(old, new):
    """How a call that suited the `old` arguments could fail, or change, with the `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if kind != "KEYWORD_ONLY" and (new_place, new_kind) != (place, kind):
            yield f"{name} has moved"
        if default not in (None, new_default) and CORRECTED.get(name) != (default, new_default):
            yield f"{name} has another default"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is newly required"


def breaks_in_flag(name, old, new):
    if new["values"] != old["values"]:
        yield "it takes other values"
    if new["choices"] and not set(old["choices"] or [None]) <= set(new["choices"]):
        yield "it has lost a choice"
    if new["required"] > old["required"]:
        yield "it is newly required"
    defaults = old["default"], new["default"]
    if defaults[0] != defaults[1] and CORRECTED.get(name) != defaults:
        yield "it has another default"


def breaks(old, new):
    for name, then in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif isinstance(then, dict):
            yield from (f"{name}: {x}" for x in breaks_in_flag(name, then, new[name]))
        elif then is not None:
            yield from (f"{name}: {x}" for x in breaks_in_call(then, new[name]))
    old_commands = {name.split()[0] for name in old if isinstance(old[name], dict)}
    for name, now in new.items():
        is_new_flag = isinstance(now, dict) and name not in old and name.split()[0] in old_commands
        if is_new_flag and now["required"]:
            yield f"{name} is newly required"


@each_release
def test_every_name_argument_and_flag_is_kept(release):
    frozen = json.loads((release / "surface.json").read_text())
    assert list(breaks(frozen, surface.names() | surface.flags())) == []


@pytest.mark.parametrize(
    ("function", "found"),
    [
        (lambda a, b=1, extra=0, *, more=3, c=2: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, extra=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, b=5, *, c=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is newly required"]),
    ],
)
def test_a_break_is_noticed(function, found):
    old = surface.arguments_of(lambda a, b=1, *, c=2: 0)
    assert list(breaks_in_call(old, surface.arguments_of(function))) == found


def opened(path):
    """A saved fit, and what its release computed from it."""
    return zoo.load(path), json.loads(path.with_name("results.json").read_text())[path.stem]


@each_fit
def test_a_saved_fit_opens_whole_and_means_the_same(path):
    idata, then = opened(path)
    for group, names in then["groups"].items():
        assert set(names) <= set(idata[group].data_vars)
    assert zoo.summary(idata)["mean"].to_dict() == pytest.approx(then["means"])
    assert zoo.marginal_likelihood(idata).log_ml == pytest.approx(then["log_ml"])
    prices = zoo.analysis.pricing_errors(idata)["model_price"][::6]
    np.testing.assert_allclose(prices, then["model_price"], rtol=1e-4)
    shocks = zoo.analysis.residuals(idata)["variance"]
    np.testing.assert_allclose(shocks, then["variance_shocks"], atol=1e-8)


@each_fit
@pytest.mark.filterwarnings("ignore:Euler steps:zoo.FitWarning")
def test_a_saved_fit_predicts_and_forecasts_as_it_did(path):
    idata, then = opened(path)
    later = zoo.example("simulated").select(end="2021-01-22", per_expiry=2)
    predicted = zoo.predict(idata, later, draws=40)["model_price"]
    np.testing.assert_allclose(predicted, then["predicted"], rtol=0.03)
    variance = zoo.forecast(idata, 5).table["variance"].iloc[-1]
    assert variance == pytest.approx(then["variance"], rel=0.02)


@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
@pytest.mark.usefixtures("no_pilot")
def test_the_first_release_s_folders_resume_without_sampling(tmp_path, monkeypatch):
    monkeypatch.setattr("zoo.studies._rolling.prepare", lambda _: None)
    monkeypatch.delattr("zoo.inference._sampling.Attempts")
    folder = shutil.copytree(Path(__file__).with_name("b2bb6a0"), tmp_path / "copy")
    # The example's last digits depend on the processor, and a folder knows its data exactly.
    closes = json.loads(Path(__file__).with_name("closes.json").read_text())
    data = zoo.read_market(pd.Series(closes, pd.bdate_range("2021-01-04", periods=len(closes))))
    common = {"random_seed": 1, "progressbar": False}

    def euler(data):
        return zoo.heston(data, transition="euler")

    table = zoo.rolling(euler, data, 20, 2, folder=folder / "rolling", draws=30, **common)
    assert table["return_score"].count() == 3
    models = {"flat": zoo.black_scholes(data)}
    fits = zoo.fit_many(models, folder=folder / "batch", draws=10, chains=1, **common)
    assert fits["flat"]["posterior"].sizes["draw"] == 10
