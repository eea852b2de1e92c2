"""Rolling refits and batches, here and on executors."""

import io
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import zoo
from tests.faults import full_disk, zeroed
from tests.markets import small_market
from zoo.studies._window import CheckpointStore

pytestmark = pytest.mark.filterwarnings("ignore::zoo.FitWarning")

DATA = small_market(vix=True)
DATES = DATA.prices.index
SHORT = {"draws": 20, "tune": 30, "chains": 1, "progressbar": False}
STUDY = {"window": 20, "step": 2, "random_seed": 1} | SHORT
assert_same = partial(pd.testing.assert_frame_equal, check_exact=True)


@pytest.fixture(scope="module")
def table():
    return zoo.rolling(zoo.black_scholes, DATA, **STUDY)


def test_each_row_rests_on_its_own_window(table, capsys):
    assert table.index.equals(DATES[21:])
    assert list(table["fitted_to"]) == list(DATES[20:29:2].repeat(2)[:9])
    assert set(table["status"]) == {"unconverged"}
    theta = table["theta"]
    law = stats.norm((table["mu"] - theta / 2) / 252, np.sqrt(theta / 252))
    np.testing.assert_allclose(table["return_score"], law.logpdf(DATA.returns[20:]), atol=0.05)
    observed = table.index.isin(DATA.quotes["date"]) | table.index.isin(DATA.vix.index)
    assert table["quote_score"].notna().tolist() == observed.tolist()

    def spy(data):
        seen.append(DATES.get_indexer(data.prices.index[[0, -1]]).tolist())
        return zoo.black_scholes(data)

    seen, options = [], STUDY | {"step": 3, "progressbar": True}
    with pytest.warns(zoo.FitWarning, match="2 of 2 windows did not converge"):
        zoo.rolling(spy, DATA, **options, expanding=True, start=DATES[25])
    assert seen[1:] == [[4, 24], [4, 27]]
    assert "2 of 2 windows" in capsys.readouterr().err


@pytest.mark.usefixtures("no_laplace")
def test_an_added_observation_of_the_variance_is_refused_between_refits():
    def extended(data):
        with zoo.heston(data) as model:
            pm.LogNormal("realised", pm.math.log(model["v"]), 0.3, observed=0 * data.prices + 0.04)
        return model

    with pytest.raises(ValueError, match=r"through 'realised'.*step=1"):
        zoo.rolling(extended, DATA, **STUDY)


def test_only_scores_of_the_same_quotes_and_forwards_compare(table):
    read_back = pd.read_csv(io.StringIO(table.to_csv()), index_col="date", parse_dates=True)
    assert (zoo.compare_forecasts({"a": table, "b": read_back})["difference"].abs() < 1e-12).all()
    quotes = DATA.quotes.assign(strike=DATA.quotes["strike"] + 0.01)
    for column, other in {
        "quote_key": zoo.rolling(zoo.black_scholes, replace(DATA, quotes=quotes), **STUDY),
        "forwards": zoo.rolling(zoo.black_scholes, DATA, **STUDY, forwards="same_day"),
    }.items():
        assert other["quotes"].equals(table["quotes"])
        with pytest.raises(zoo.DataError, match=f"score different data: see '{column}'"):
            zoo.compare_forecasts({"a": table, "b": other})
    with pytest.warns(zoo.FitWarning, match="b has no quote_key"):
        zoo.compare_forecasts({"a": table, "b": table.drop(columns="quote_key")})


@pytest.mark.parametrize("model", [zoo.heston, zoo.loglinear])
@pytest.mark.slow
def test_no_forecast_sees_a_later_date(model):
    data, cut = DATA.select(end=DATES[24], per_expiry=None, otm=None), DATES[21]
    quotes = data.quotes.copy()
    quotes.loc[quotes["date"] > cut, ["price", "implied_vol"]] *= 1.2
    prices, vix = (x * np.where(x.index > cut, 1.03, 1) for x in (data.prices, data.vix))
    tables = [
        zoo.rolling(model, each, **STUDY)
        for each in (data, replace(data, prices=prices, quotes=quotes, vix=vix))
    ]
    assert_same(*(x.loc[:cut] for x in tables))
    # What was forecast on the last unchanged date, for the next.
    forecasts = [
        x.drop(columns=["return", "vix", "return_score", "quote_score", "quote_key"])
        for x in tables
    ]
    assert_same(*(x.loc[: DATES[22]] for x in forecasts))
    assert (tables[0]["return_score"] != tables[1]["return_score"]).iloc[1:].all()


def test_a_failed_window_is_marked_and_tried_again_on_resuming(table, tmp_path):
    def fragile(data):
        if data.prices.index[-1] == DATES[22]:
            raise MemoryError("too large")
        return zoo.black_scholes(data)

    with pytest.warns(zoo.FitWarning, match="1 of 5 windows failed.*MemoryError: too large"):
        found = zoo.rolling(fragile, DATA, **STUDY, folder=tmp_path)
    failed = found["status"] == "failed"
    assert list(found.index[failed]) == list(DATES[23:25])
    assert found.loc[failed, "return_score"].isna().all()
    assert_same(found[~failed], table[~failed])
    options = STUDY | {"random_seed": None, "folder": tmp_path}
    with ThreadPoolExecutor(2) as pool:
        assert_same(zoo.rolling(zoo.black_scholes, DATA, executor=pool, **options), table)

    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for model, data, change, message in [
        (zoo.black_scholes, DATA, {"random_seed": 2}, "another random_seed"),
        (zoo.black_scholes, DATA, {"forwards": "same_day"}, "another forwards"),
        (partial(zoo.black_scholes, priors={"mu": zoo.Prior("Normal")}), DATA, {}, "another model"),
        (zoo.black_scholes, replace(DATA, vix=1.01 * DATA.vix), {}, "other data"),
    ]:
        with pytest.raises(FileExistsError, match=message):
            zoo.rolling(model, data, **options | change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_damaged_window_is_refused(tmp_path):
    study = partial(zoo.rolling, zoo.black_scholes, DATA, **STUDY | {"step": 9}, folder=tmp_path)
    study()
    (path,) = tmp_path.glob("2021*.json")
    good = path.read_bytes()
    for content in (zeroed(good, 50, 50), good.replace(b'"variance": [0', b'"variance": [1')):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{path.name} is damaged"):
            study()


def test_a_study_outlives_a_full_disk(table, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "zoo.studies._window.CheckpointStore.put", full_disk(100)(CheckpointStore.put)
    )
    with pytest.warns(zoo.FitWarning, match="could not be saved.*too large"):
        assert_same(zoo.rolling(zoo.black_scholes, DATA, **STUDY, folder=tmp_path), table)
    assert [path.name for path in tmp_path.iterdir()] == ["study.json"]


def test_a_killed_run_resumes_to_the_same_result(table, tmp_path):
    code = "import sys, zoo, tests.markets as m; zoo.rolling("
    code += f"zoo.black_scholes, m.small_market(vix=True), folder=sys.argv[1], **{STUDY})"
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path], cwd=Path(__file__).parents[2]
    ) as run:
        while run.poll() is None and not list(tmp_path.glob("2021*.json")):
            time.sleep(0.01)
        run.kill()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("2021*.json")}
    assert 1 <= len(saved) < 5
    assert_same(zoo.rolling(zoo.black_scholes, DATA, **STUDY, folder=tmp_path), table)
    assert saved == {path: path.stat().st_mtime_ns for path in saved}


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.slow
def test_a_dask_worker_may_die(table, tmp_path):
    from dask.distributed import Client, LocalCluster

    mark, last, here = tmp_path / "died", DATES[22], os.getpid()

    def deadly(data):
        if data.prices.index[-1] == last and os.getpid() != here and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return zoo.black_scholes(data)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        found = zoo.rolling(deadly, DATA, **STUDY, executor=client, folder=tmp_path / "study")
    assert mark.exists()
    assert_same(found, table)


def test_a_batch_is_the_same_on_an_executor_and_keeps_what_succeeds(tmp_path):
    jobs = {"a/b": zoo.black_scholes(DATA), "bad": partial(zoo.heston, DATA, {"roh": 0})}
    jobs["later"] = lambda: zoo.black_scholes(DATA.select(start="2021-01-12"))
    with pytest.warns(zoo.FitWarning, match="bad failed and is left out.*no parameter 'roh'"):
        fits = zoo.fit_many(jobs, None, 1, folder=tmp_path, **SHORT)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a%2Fb.nc", "later.nc"]
    with ThreadPoolExecutor(2) as pool:
        pooled = zoo.fit_many(dict(reversed(jobs.items())), pool, 1, **SHORT)
    resumed = zoo.fit_many(jobs, folder=tmp_path, **SHORT)
    for other in (pooled, resumed):
        assert other.keys() == fits.keys() == {"a/b", "later"}
        assert all(
            x["posterior"].dataset.equals(fits[n]["posterior"].dataset) for n, x in other.items()
        )
    with pytest.raises(FileExistsError, match="another model, data or settings"):
        zoo.fit_many({"later": jobs["a/b"]}, folder=tmp_path, **SHORT)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"window": 250}, "No date is left to score"),
        ({"start": "2021-01-08"}, "has 3 returns before it"),
        ({"step": 0}, "step must be a whole number"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"executor": 4}, "executor must be"),
        ({"model": lambda data: None}, "must return a zoo model"),
        ({"model": partial(zoo.heston, priors={"roh": 0})}, "no parameter 'roh'"),
    ],
)
def test_a_mistaken_call_stops_at_once(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        zoo.rolling(**{"model": zoo.heston, "data": DATA} | STUDY | change)


@pytest.mark.slow
def test_a_warm_start_on_compiled_code_samples_the_posterior_of_a_plain_fit():
    found = zoo.rolling(zoo.heston, DATA, 27, random_seed=1, progressbar=False).iloc[-1]
    past = DATA.select(DATES[1], DATES[28], None, None, delta=None, otm=None)
    plain = zoo.summary(zoo.fit(zoo.heston(past), random_seed=2, progressbar=False))
    assert found["status"] == "converged"
    assert ((found[plain.index] - plain["mean"]).abs() < 0.2 * plain["sd"]).all()
