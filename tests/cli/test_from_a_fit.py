"""The commands that go on from a saved fit, and priors on the command line."""

import re
import sys

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.markets import known, small_market
from zoo._progress import progress
from zoo.cli import main
from zoo.cli._fit import _model
from zoo.cli._main import _parser
from zoo.results import Fit

PNG = b"\x89PNG"


@pytest.fixture
def folder(fitted, tmp_path):
    (path := tmp_path / "<b>fit").mkdir()
    zoo.save(fitted, path / "posterior.nc")
    return path


def test_forecast(fitted, folder, capsys):
    assert main(["forecast", str(folder), "--horizon", "7"]) == 0
    expected = zoo.forecast(fitted, 7).table
    written = pd.read_csv(folder / "forecast.csv", index_col="date")
    np.testing.assert_allclose(written, expected)
    assert f"{expected['value_at_risk99'].iloc[-1]:.1%}" in capsys.readouterr().out
    assert (folder / "forecast.png").read_bytes().startswith(PNG)
    assert main(["forecast", str(folder)]) == 2
    assert "--force" in capsys.readouterr().err
    assert main(["forecast", str(folder), "--horizon", "0", "--force"]) == 2
    assert len(pd.read_csv(folder / "forecast.csv")) == 7


def test_predict(fitted, folder, tmp_path, capsys):
    data, last = Fit(fitted).data, Fit(fitted).data.prices.index[-1]
    later = data.quotes[data.quotes["date"] == last].assign(date=last + pd.offsets.BDay())
    later.drop(columns=["bid", "ask"]).assign(spot=data.prices[last]).to_csv(tmp_path / "new.csv")
    arguments = ["--quotes", str(tmp_path / "new.csv"), "--out", str(tmp_path / "out")]
    assert main(["predict", str(folder), *arguments]) == 0
    table = pd.read_csv(tmp_path / "out" / "predictions.csv")
    expected = zoo.predict(fitted, zoo.read_market(quotes=tmp_path / "new.csv").select())
    np.testing.assert_allclose(table["median"], expected["median"])
    names = "median", "forward_used", "strike", "maturity", "discount_used"
    terms = (table[name] for name in names)
    errors = table["implied_vol"] - zoo.pricing.implied_vol(*terms, table["type"] == "call")
    assert re.search(rf"all .* {100 * np.sqrt(np.mean(errors**2)):.2f} ", capsys.readouterr().out)
    assert (tmp_path / "out" / "predictions.png").read_bytes().startswith(PNG)


def test_predict_selects_as_the_fit_did(tmp_path, monkeypatch):
    market, choices = zoo.example("simulated"), {"days": (40, 120), "per_expiry": 2}
    chosen = market.select(every="W-WED", **choices)
    truth = {name: x for name, x in market.truth.items() if name not in ("v", "kappa_q")}
    zoo.save(known(chosen, truth, size=20), tmp_path / "posterior.nc")
    monkeypatch.setattr("zoo.cli._from_fits._has_converged", lambda _: True)
    later = chosen.select(start=chosen.prices.index[20], end="2021-06").quotes
    command = ["predict", str(tmp_path), "--example", "simulated", "--end", "2021-06", "--force"]
    assert main(command) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "predictions.csv")["strike"], later["strike"])
    assert main([*command, "--per-expiry", "1"]) == 0
    assert len(pd.read_csv(tmp_path / "predictions.csv")) == len(later) / 2


def test_a_fit_that_has_not_converged_is_named(fitted, tmp_path, capsys):
    zoo.save(fitted.isel(draw=slice(20), missing_dims="ignore"), tmp_path / "short.nc")
    assert main(["forecast", str(tmp_path / "short.nc"), "--horizon", "2"]) == 3
    assert "NOT converged" in capsys.readouterr().out


def test_compare_writes_a_report(true_fit, folder, tmp_path):
    zoo.save(true_fit, tmp_path / "true.nc")
    assert main(["compare", str(folder), str(tmp_path / "true.nc"), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "comparison.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;fit" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"]
    assert f"{pd.read_csv(tmp_path / 'comparison.csv')['log_ml'][0]:.2f}" in page


def model_with(*flags):
    return _model(small_market(), _parser().parse_args(["fit", "heston", *flags, "--out", "x"]))


def test_a_prior():
    model = model_with("--prior", "rho = Uniform(lower=-0.9, upper=-8e-1)")
    assert zoo.blocks.specification_of(model).priors["rho"] == zoo.Prior(
        "Uniform", lower=-0.9, upper=-0.8
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["kappa=LogNormal(1, 0.5)"], "with named numbers"),
        (["kappa=LogNormal(mu=print(1))"], "with named numbers"),
        (["kappa"], "with named numbers"),
        (["kappa=Lognorm(mu=1)"], "Did you mean"),
        (["kappa=LogNormal(mean=1)"], "takes mu, sigma"),
        (["kapa=LogNormal(mu=1)"], "no parameter 'kapa'"),
        (["rho=Normal(mu=0)", "--fix", "rho=0"], "not both"),
    ],
)
def test_mistakes_in_a_prior(flags, message):
    with pytest.raises(ValueError, match=message):
        model_with("--prior", *flags)


def test_a_log_that_is_no_terminal_gets_at_most_one_line_of_progress(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for keep, expected in {False: [], True: ["500 of 500 steps"]}.items():
        with progress("steps", 500, True, keep=keep) as advance:
            for _ in range(500):
                advance()
        assert re.findall(r"\d+ of 500 steps", capsys.readouterr().err) == expected
