"""The command on a full disk, and in a folder that holds an earlier fit."""

import errno
import io
import re
import shutil
from pathlib import Path

import pytest

import zoo
from tests.faults import ctrl_c, full_disk
from zoo.cli import main

SAVED = Path(__file__).parents[1] / "releases" / "b2bb6a0" / "svj.nc"
DERIVED = {"forecast.csv", "forecast.png", "predictions.csv", "predictions.png"}
DATA = ["--example", "simulated", "--end", "2021-01-22"]


@pytest.fixture
def fit(monkeypatch, tmp_path):
    """Runs `svzoo fit` on stored draws, without a report, and with spare folders of its own."""
    idata = zoo.load(SAVED)
    monkeypatch.setattr("zoo.cli._fit.fit", lambda *_, **__: idata)
    monkeypatch.setattr("zoo.cli._fit._describe", lambda *_: True)
    spare = [tmp_path / name for name in ("first", "second")]
    for folder in spare:
        folder.mkdir()
    monkeypatch.setattr("zoo.cli._fit._SPARE_FOLDERS", list(map(str, spare)))
    return lambda *flags: main(
        ["fit", "black-scholes", *DATA, "--out", str(tmp_path / "out"), *flags]
    )


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    shutil.copy(SAVED, folder / "posterior.nc")
    assert main(["forecast", str(folder), "--horizon", "2"]) == 3
    assert main(["predict", str(folder / "posterior.nc"), *DATA, "--out", str(folder)]) == 3
    (folder / "notes.txt").write_text("mine")
    return folder


@pytest.fixture
def out(earlier, tmp_path):
    """The folder of a fit, with its forecast, its predictions and a file of the user's."""
    return shutil.copytree(earlier, tmp_path / "out")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def room_only_in(folder, monkeypatch):
    save = zoo.save

    def limited(idata, path, **options):
        if folder not in path.parents:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(idata, path, **options)

    monkeypatch.setattr("zoo.cli._fit.save", limited)


def rescued(capsys):
    path = Path(re.search(r"draws are in (\S+\.nc)", capsys.readouterr().err)[1])
    assert zoo.load(path)["posterior"].equals(zoo.load(SAVED)["posterior"])
    return path


def test_on_a_full_disk_the_draws_go_elsewhere_and_the_old_fit_stays(
    fit, out, tmp_path, monkeypatch, capsys
):
    before = contents(out)
    room_only_in(tmp_path / "second", monkeypatch)
    assert fit("--force") == 2
    assert tmp_path / "second" in rescued(capsys).parents
    assert (contents(out), contents(tmp_path / "first")) == (before, {})


def test_a_user_at_a_terminal_is_asked_for_room(fit, tmp_path, monkeypatch, capsys):
    (stick := tmp_path / "stick").mkdir()
    room_only_in(stick, monkeypatch)
    terminal = io.StringIO(f"\n{tmp_path / 'mistyped'}\n{stick}\n")
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stdin", terminal)
    assert fit() == 2
    assert stick in rescued(capsys).parents


def test_with_no_room_anywhere_the_seed_is_given(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO())
    with full_disk(20_000):
        assert fit() == 2
    assert re.search(r"--seed \d+ gives the same draws.*File too large", capsys.readouterr().err)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_force_removes_what_was_made_from_the_old_fit(fit, out, capsys):
    assert contents(out).keys() > DERIVED
    assert fit("--force") == 0
    assert contents(out).keys() == {"posterior.nc", "notes.txt"}
    assert "Removed the old fit's forecast.csv" in capsys.readouterr().out


def test_a_forecast_that_outlived_its_fit_needs_force_too(fit, out):
    (out / "posterior.nc").unlink()
    assert (fit(), fit("--force")) == (2, 0)
    assert not contents(out).keys() & DERIVED


def test_ctrl_c_leaves_the_old_files_or_the_new_fit_alone(fit, out, monkeypatch):
    before, save = contents(out), zoo.save
    with monkeypatch.context() as patch:
        patch.setattr("zoo.cli._fit.fit", ctrl_c)
        assert fit("--force") == 130
    assert contents(out) == before
    monkeypatch.setattr("zoo.cli._fit.save", lambda *x, **y: save(*x, **y) or ctrl_c())
    assert fit("--force") == 130
    assert contents(out).keys() == {"posterior.nc", "notes.txt"}
