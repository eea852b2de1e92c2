import re
import subprocess
import sys

import pandas as pd
import pytest

import zoo
from tests.markets import small_market
from zoo.cli import main

NAME = "<img src=x onerror=alert(1)>.csv"


@pytest.fixture
def files(tmp_path):
    data = small_market(vix=True)
    columns = ["date", "expiry", "strike", "type", "price", "forward"]
    data.quotes[columns].to_csv(tmp_path / NAME, index=False)
    data.prices.to_csv(tmp_path / "prices.csv")
    (100 * data.vix).to_csv(tmp_path / "vix.csv")
    paths = {"--quotes": NAME, "--prices": "prices.csv", "--vix": "vix.csv"}
    return [x for flag, name in paths.items() for x in (flag, str(tmp_path / name))] + [
        "--rates",
        "0.02",
    ]


def test_fit_writes_a_posterior_a_table_and_a_report(files, tmp_path, capsys):
    out = tmp_path / "results" / "heston"
    assert main(["fit", "heston", *files, "--seed", "1", "--out", str(out)]) == 0
    assert "Converged" in capsys.readouterr().out
    assert sorted(path.name for path in out.iterdir()) == [
        "posterior.nc",
        "report.html",
        "summary.csv",
    ]
    table = pd.read_csv(out / "summary.csv", index_col="parameter")
    pd.testing.assert_frame_equal(table, zoo.summary(zoo.load(out / "posterior.nc")))

    page = (out / "report.html").read_text()
    assert NAME not in page
    assert "&lt;img src=x" in page
    assert [source[:10] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == [
        "data:image"
    ] * 3
    assert f"{table.loc['rho', 'mean']:.4g}" in page

    before = (out / "posterior.nc").read_bytes()
    assert main(["fit", "heston", *files, "--out", str(out)]) == 2
    assert "--force" in capsys.readouterr().err
    assert (out / "posterior.nc").read_bytes() == before

    short = ["--seed", "1", "--draws", "20", "--force"]
    assert main(["fit", "heston", *files, *short, "--out", str(out)]) == 3
    assert "Try --draws" in capsys.readouterr().out
    assert "Not converged" in (out / "report.html").read_text()


def test_check_counts_what_it_drops_without_loading_pymc(files):
    code = "import sys, zoo.cli; sys.exit(zoo.cli.main(sys.argv[1:]) or 'pymc' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code, "check", *files], text=True)
    assert "quotes: 20 in the money" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check"], "Give --prices, --quotes or --example"),
        (["check", "--prices", "missing.csv"], "missing.csv"),
        (["check", "--example", "dax"], "simulated, sp500"),
        (["check", "--example", "simulated", "--vix", "x.csv"], "not both"),
        (["check", "--example", "simulated", "--start", "2030"], "2030"),
        (["fit", "heston", "--example", "simulated", "--out", "file/out"], "Cannot write"),
        (
            ["fit", "heston", "--example", "simulated", "--fix", "roh=0", "--out", "x"],
            "no parameter 'roh'",
        ),
    ],
)
def test_mistakes_get_a_message(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
