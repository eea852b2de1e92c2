"""Nothing that runs after sampling loses the draws."""

import re

import numpy as np
import pymc as pm
import pytest

import zoo
from tests.markets import small_market
from zoo.cli import main

DATA = small_market(quotes=False)
SHORT = {"random_seed": 1, "draws": 20, "tune": 30, "chains": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::zoo.FitWarning")


def broken(*_, **__):
    raise OSError("planted")


@pytest.fixture(scope="module")
def drawn():
    return zoo.fit(zoo.black_scholes(DATA), **SHORT)["posterior"]["theta"].to_numpy()


@pytest.mark.parametrize(
    "part",
    [
        *(f"sampling._finishing.{x}" for x in ("bridge_ratios", "find_constants")),
        *(f"sampling._finishing.{x}" for x in ("record_settings", "describe", "prior_distances")),
        "sampling._fit.diagnose",
        "results._checks._pricer",
    ],
)
def test_a_failure_becomes_a_warning(part, drawn, monkeypatch, tmp_path):
    monkeypatch.setattr(f"zoo.{part}", broken)
    with pytest.warns(zoo.FitWarning, match="draws are kept, but .* failed. OSError: planted"):
        idata = zoo.fit(zoo.black_scholes(DATA), **SHORT)
    zoo.save(idata, tmp_path / "fit.nc")
    np.testing.assert_array_equal(zoo.load(tmp_path / "fit.nc")["posterior"]["theta"], drawn)


def test_a_batch_returns_what_it_cannot_save(monkeypatch, tmp_path):
    monkeypatch.setattr("zoo.studies._batch.save", broken)
    with pytest.warns(zoo.FitWarning, match="a: The draws are kept, but saving"):
        fits = zoo.fit_many({"a": zoo.black_scholes(DATA)}, folder=tmp_path, **SHORT)
    assert fits["a"]["posterior"].sizes["draw"] == 20


@pytest.mark.parametrize("part", ["zoo.cli._fit.summary", "zoo.plots.volatility", "the folder"])
def test_the_command_says_where_the_draws_are(part, monkeypatch, tmp_path, capsys):
    out, fit = tmp_path / "out", zoo.fit
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    if part == "the folder":
        monkeypatch.setattr("zoo.cli._fit.fit", lambda *x, **y: out.rmdir() or fit(*x, **y))
    else:
        monkeypatch.setattr(part, broken)
    DATA.prices.to_csv(tmp_path / "prices.csv")
    files = ["--prices", str(tmp_path / "prices.csv"), "--out", str(out)]
    assert main(["fit", "black-scholes", *files, "--draws", "20"]) == 2
    path = re.search(r"draws are (?:saved )?in (\S+\.nc)", capsys.readouterr().err)[1]
    assert zoo.load(path)["posterior"].sizes["draw"] == 20


@pytest.mark.parametrize(
    ("build", "name"),
    [(zoo.black_scholes, "mu"), pytest.param(zoo.heston, "rho", marks=pytest.mark.slow)],
)
def test_an_observed_parameter_counts_as_fixed(build, name):
    observed = zoo.fit(pm.observe(build(DATA), {name: -0.5}), random_seed=1, progressbar=False)
    fixed = zoo.fit(build(DATA, {name: -0.5}), random_seed=2, progressbar=False)
    assert zoo.diagnose(observed).cautions == ()
    found, expected = zoo.summary(observed), zoo.summary(fixed)
    assert found.loc[name, ["mean", "sd"]].tolist() == [-0.5, 0]
    assert ((found["q50"] - expected["q50"]).abs() <= 0.15 * expected["sd"]).all()
    ahead = [zoo.forecast(x, 2, paths=4000).table["variance"] for x in (observed, fixed)]
    np.testing.assert_allclose(*ahead, rtol=0.05)
    # Its marginal likelihood holds the density of the observation too.
    with pytest.raises(zoo.DataError, match=f"do not observe the same {name}"):
        zoo.compare([observed, fixed])
