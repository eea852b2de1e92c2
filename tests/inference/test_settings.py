"""Other libraries' global settings change no result."""

import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import pandas as pd
import pymc as pm
import pytensor
import pytest

import zoo
from tests.markets import small_market


def figures(idata):
    data = small_market(vix=True, size=33)
    ahead = zoo.forecast(idata, 3, paths=1000)
    return [
        zoo.summary(idata),
        zoo.predict(idata, data, draws=2),
        zoo.analysis.pricing_errors(idata, draws=2),
        zoo.analysis.residuals(idata),
        zoo.analysis.geweke(idata),
        ahead.table,
    ]


@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_single_precision_and_arviz_s_dimensions(monkeypatch):
    monkeypatch.setattr("zoo.forecasting._filter.require_same_prices", lambda *_: None)

    def run():
        model = zoo.heston(small_market(vix=True))
        idata = zoo.fit(model, 100, 2, 1, tune=50, progressbar=False)
        assert zoo.diagnose(idata).cautions == ()
        return figures(idata)

    others = {"data.sample_dims": ["sample"], "data.index_origin": 1}
    with pytensor.config.change_flags(floatX="float32"), az.rc_context(others):
        found = run()
        assert pytensor.config.floatX == "float32"
        assert list(az.rcParams["data.sample_dims"]) == ["sample"]
    for table, expected in zip(found, run(), strict=True):
        pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoo.FitWarning")
def test_a_user_s_own_variables_may_be_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        with zoo.black_scholes(small_market(quotes=False)) as model:
            pm.Normal("survey", pm.Normal("bias") + 0 * model["theta"], 1, observed=2.0)
        table = zoo.summary(zoo.fit(model, random_seed=1, progressbar=False))
    assert table.loc["bias", ["mean", "sd"]].tolist() == pytest.approx([1, 0.5**0.5], abs=0.05)


@pytest.mark.slow
def test_single_precision_from_the_start_of_a_process(tmp_path):
    def summary(flags):
        command = [sys.executable, "-m", "zoo.cli", "fit", "cev", "--example", "simulated"]
        command += [
            "--end",
            "2021-01",
            "--seed",
            "1",
            "--draws",
            "50",
            "--force",
            "--out",
            tmp_path,
        ]
        environment = os.environ | {"PYTENSOR_FLAGS": flags}
        assert subprocess.call(command, env=environment, cwd=Path(__file__).parents[2]) == 3
        return pd.read_csv(tmp_path / "summary.csv")

    pd.testing.assert_frame_equal(summary("floatX=float32"), summary(""))
