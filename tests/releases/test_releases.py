"""A release's saved work keeps opening, and keeps its meaning.

Each folder here was written by the release of its name, and is never written again.
"""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.results import Fit

SAVED = sorted(Path(__file__).parent.glob("*/*.nc"))
each_fit = pytest.mark.parametrize("path", SAVED, ids=lambda x: f"{x.parent.name}/{x.stem}")


def opened(path):
    """A saved fit, and what its release computed from it."""
    return zoo.load(path), json.loads(path.with_name("results.json").read_text())[path.stem]


@each_fit
@pytest.mark.filterwarnings("ignore:The fitted surface is left out:zoo.FitWarning")
def test_a_saved_fit_opens_whole_and_means_the_same(path):
    idata, then = opened(path)
    for group, names in then["groups"].items():
        assert set(names) <= set(idata[group].data_vars)
    assert zoo.summary(idata)["mean"].to_dict() == pytest.approx(then["means"])
    assert zoo.marginal_likelihood(idata).log_ml == pytest.approx(then["log_ml"])
    prices = zoo.analysis.pricing_errors(idata)["model_price"][::6]
    np.testing.assert_allclose(prices, then["model_price"], rtol=1e-4)
    shocks = zoo.analysis.residuals(idata).drop(columns="returns").to_numpy().ravel()
    np.testing.assert_allclose(shocks, then["variance_shocks"], atol=1e-8)


@each_fit
@pytest.mark.filterwarnings("ignore:Euler steps:zoo.FitWarning")
def test_a_saved_fit_predicts_and_forecasts_as_it_did(path):
    idata, then = opened(path)
    later = zoo.example("simulated").select(end="2021-01-22", per_expiry=2)
    if path.stem == "market-preset":
        assert zoo.diagnose(idata).r_hat == zoo.summary(idata)["r_hat"].max()
        with pytest.raises(ValueError, match=r"earlier svzoo's surface errors.*refit the model"):
            zoo.predict(idata, later)
    else:
        predicted = zoo.predict(idata, later, forwards="same_day", draws=40)["model_price"]
        np.testing.assert_allclose(predicted, then["predicted"], rtol=0.03)
    variance = zoo.forecast(idata, 5).table["variance"].iloc[-1]
    assert variance == pytest.approx(then["variance"], rel=0.02)


@pytest.fixture
def no_sampling(no_laplace, monkeypatch):
    monkeypatch.setattr("zoo.studies._rolling.prepare", lambda _: None)
    monkeypatch.delattr("zoo.sampling._sample.SamplingLoop")


@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
@pytest.mark.usefixtures("no_sampling")
def test_the_first_release_s_folders_resume_without_sampling(tmp_path):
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


@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
@pytest.mark.usefixtures("no_sampling")
def test_a_rolling_study_of_quotes_resumes_on_its_own_forwards(tmp_path):
    release = Path(__file__).with_name("c73ac80")
    folder = shutil.copytree(release / "rolling", tmp_path / "rolling")
    # Implied volatilities' last digits depend on the processor, so the data come from a saved fit.
    data = Fit(zoo.load(release / "svcj.nc")).data
    options = {"forwards": "same_day", "folder": folder, "draws": 30, "progressbar": False}
    with pytest.raises(FileExistsError, match='errors="vega"'):
        zoo.rolling(zoo.heston, data, 10, **options)
    table = zoo.rolling(partial(zoo.heston, errors="vega"), data, 10, **options)
    assert table["quote_score"].tolist() == pytest.approx([6.525562, 6.497618])
    assert table["return_score"].tolist() == pytest.approx([3.277846, 3.057754])
