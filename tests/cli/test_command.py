import re
import subprocess
import sys

import pandas as pd
import pytest

import zoo
from tests.markets import small_market
from zoo.blocks import specification_of
from zoo.cli import main
from zoo.cli._fit import _model
from zoo.cli._flags import as_flags
from zoo.cli._main import _parser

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
    ] * 4
    assert "The sampler: Converged." in page
    assert "The model: Fits these data." in page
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
        (
            ["fit", "cev", "--example", "simulated", "--preset", "market", "--out", "x"],
            "is for heston, svj",
        ),
    ],
)
def test_mistakes_get_a_message(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "kind", "has_own_sigma"),
    [
        ("svj", "surface", False),
        ("svj --persistent", "vega", False),
        ("svj --preset market", "surface", True),
        ("svj --preset market --errors vega", "vega", True),
        ("heston --free lam_sigma", "surface", True),
    ],
)
def test_a_preset_gives_way_to_flags(flags, kind, has_own_sigma):
    model = _model(small_market(), _parser().parse_args(["fit", *flags.split(), "--out", "x"]))
    assert specification_of(model).errors.kind == kind
    assert ("lam_sigma" in model) == has_own_sigma


def test_errors_name_the_flag_that_settles_them(tmp_path, capsys):
    rows = small_market().quotes.query("date == date.min()").drop(columns=["date", "forward"])
    rows.rename(columns={"strike": "Basis"}).assign(rate=0.75).to_csv(tmp_path / "a.csv")
    arguments = ["check", "--quotes", str(tmp_path / "a.csv")]
    for hint, more in [
        ("--supply date=YYYY-MM-DD", "--supply date=2021-01-04 --supply spot=100"),
        ("--columns strike=Basis", "--columns strike=Basis"),
        ("--units rate=percent", "--units rate=percent"),
    ]:
        assert main(arguments) == 2
        assert hint in capsys.readouterr().err
        arguments += more.split()
    assert main(arguments) == 0
    assert main(["fit", "heston", *arguments[1:], "--out", str(tmp_path)]) == 2
    assert "needs prices on 3 dates" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "Warm up (tune=1000). Try target_accept=0.99.",
            "Warm up (--tune 1000). Try --target-accept 0.99.",
        ),
        ("Pass decimal='.' or decimal=','.", "Pass --decimal . or --decimal ,."),
        ("Pass log_returns=False, or american=True.", "Pass --no-log-returns, or --american."),
        (
            "Use columns={'bid': 'a, b=}', 'ask': ...}.",
            "Use --columns 'bid=a, b=}' --columns ask=....",
        ),
        ("Pass returns=... instead.", "Pass --returns ... instead."),
        ("So days=(7, 200) is wider.", "So --days 7 200 is wider."),
        ("Use errors=zoo.Errors(persistent=True).", "Use --persistent."),
        ("Pass quotes= or refinement=2 to it.", "Pass quotes= or refinement=2 to it."),
    ],
)
def test_advice_is_given_in_flags(message, expected):
    assert as_flags(message) == expected


def test_a_fit_too_large_for_memory_is_refused_first(files, tmp_path, capsys):
    assert main(["fit", "heston", *files, "--draws", "9000000000", "--out", str(tmp_path)]) == 2
    assert re.fullmatch(r"svzoo: error: The draws would take.*--every.*\n", capsys.readouterr().err)


def test_ctrl_c_while_writing_leaves_no_partial_file(files, tmp_path, monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("zoo.results._storage.append_checksum", interrupted)
    options = ["--sampler", "paper", "--tune", "10", "--draws", "10", "--chains", "1"]
    assert main(["fit", "black-scholes", *files, *options, "--out", str(tmp_path / "out")]) == 130
    assert not list((tmp_path / "out").iterdir())
