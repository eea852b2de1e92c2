"""The command's subcommands and flags, and the data that they name."""

import argparse
import ast
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from zoo._registry import MODELS
from zoo.data import DataError, MarketData, example, read_market

# The library's advice, reworded for the command line.


_WITH_VALUE = "decimal|price_column|rates|draws|tune|target_accept|max_spread|per_expiry|every"
_WITH_VALUE += "|underlying|encoding|timezone|splits|returns|delta_convention|atm_convention"
_TEXT = r"""(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")"""
_PAIR = rf"'(\w+)': ({_TEXT}|[^,{{}}\s]+)"
_ARGUMENT = re.compile(
    rf"\b(?P<mapping>columns|supply|units|sheet)=\{{(?P<pairs>{_PAIR}(?:, {_PAIR})*)\}}"
    rf"|\b(?P<name>{_WITH_VALUE})="
)
_PHRASES = {
    "Widen that filter, or switch it off with None": "Widen its flag, as --days 0 9999 does",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "american=True": "--american",
    "log_returns=True": "--log-returns",
    "log_returns=False": "--no-log-returns",
    "errors=zoo.Errors(persistent=True)": "--persistent",
    "errors=zoo.Errors(student_t=True)": "--error-law student_t",
    'errors="surface"': "--errors surface",
    'returns="student_t"': "--return-law student_t",
    'zoo.svj(data, preset="market")': "svzoo fit svj --preset market",
    'priors={"lam_sigma": "free"}': "--free lam_sigma",
    "the jumps of zoo.svj": "the model svj",
    "zoo.loglinear or zoo.laws.CEV": "the models loglinear and cev",
    'covariance="diagonal"': "--covariance diagonal",
    'transition="exact"': "--transition exact",
    'transition="euler"': "--transition euler",
}


def as_flags(message: str) -> str:
    """Turn mentions of keyword arguments, such as ``draws=2000``, into flags."""
    for keyword, flag in _PHRASES.items():
        message = message.replace(keyword, flag)
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(found: re.Match[str]) -> str:
    if found["name"]:
        return f"--{found['name'].replace('_', '-')} "
    pairs = {name: _unquoted(value) for name, value in re.findall(_PAIR, found["pairs"])}
    return shlex.join(_words({found["mapping"]: pairs}))


def _unquoted(value: str) -> str:
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(value) if value[0] in "'\"" else value
    return value


def _words(arguments: Mapping[str, str | Mapping[str, str]]) -> list[str]:
    words = []
    for name, given in arguments.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(given, str):
            words += [f"{flag}={given}"] if given.startswith("-") else [flag, given]
        else:
            words += [word for pair in given.items() for word in (flag, "=".join(pair))]
    return words


def mended_command(argv: Sequence[str], fix: Mapping[str, str | Mapping[str, str]]) -> str:
    """The user's command with further arguments of `read_market`, quoted for a shell."""
    return shlex.join(["svzoo", *argv, *_words(fix)])


# The arguments that name and select data.


_FILES = ("prices", "returns", "quotes", "vix", "rates", "dividends")
_READING = (
    "underlying",
    "price_column",
    "dayfirst",
    "decimal",
    "encoding",
    "timezone",
    "american",
    "splits",
    "log_returns",
    "delta_convention",
    "atm_convention",
)
_PAIRS = ("columns", "supply", "units", "sheet")
_SELECTION = ("start", "end", "every", "days", "delta", "per_expiry", "max_spread", "otm")


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `read_data` reads."""
    files = parser.add_argument_group("data (CSV, Excel or Parquet files, archives or folders)")
    for name, about in {
        "prices": "date and close",
        "returns": "date and return, in place of prices",
        "quotes": "date, expiry, strike, type, and bid and ask, price or implied_vol",
        "vix": "date and a 30-day volatility index",
        "dividends": "ex-date and cash dividend",
    }.items():
        files.add_argument(f"--{name}", metavar="F", nargs="+", action="extend", help=about)
    files.add_argument(
        "--rates",
        metavar="F",
        type=_rate_or_path,
        help="date, rate and dividend_yield; a yield curve; or a number such as 0.02",
    )
    files.add_argument(
        "--example", metavar="NAME", help="simulated, stock, sp500, eurjpy or eurchf"
    )

    reading, either = parser.add_argument_group("reading"), argparse.BooleanOptionalAction
    reading.add_argument("--underlying", metavar="NAME", help="the one to keep, among several")
    for name, about in {
        "columns": "a column's role and name, as in strike=Basis",
        "supply": "what the quotes lack, as in date=2024-01-31, date=filename, spot=195.6, "
        "time=15:45, expiry_time=09:30 or foreign_rate=0.03",
        "units": "as in rate=percent, vix=decimal or strike=0.001",
        "sheet": "a table and its sheet in a workbook, as in quotes=Chain",
    }.items():
        reading.add_argument(f"--{name}", type=_pair, action="append", metavar="K=V", help=about)
    reading.add_argument("--price-column", metavar="NAME", help="the prices' column, among several")
    reading.add_argument("--dayfirst", action=either, help="whether 01/02/2024 is 1 February")
    reading.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    reading.add_argument("--encoding", metavar="NAME", help="such as cp1251")
    reading.add_argument("--timezone", metavar="NAME", help="the market's, such as Asia/Tokyo")
    reading.add_argument("--american", action="store_true", help="take them as European options")
    reading.add_argument("--splits", choices=("adjust", "keep"), help="for a jump like a split")
    reading.add_argument("--log-returns", action=either, help="whether they are log or simple")
    reading.add_argument(
        "--delta-convention",
        choices=("spot", "forward", "spot_adjusted", "forward_adjusted"),
        help="of quotes by delta (default: spot)",
    )
    reading.add_argument(
        "--atm-convention",
        choices=("straddle", "forward", "spot"),
        help="the strike that they call at the money (default: straddle)",
    )

    select = parser.add_argument_group("selection")
    select.add_argument("--start", metavar="D", help="first date, such as 2018-01-01")
    select.add_argument("--end", metavar="D", help="last date")
    select.add_argument("--every", metavar="FREQ", help="thin the dates, such as W-WED")
    select.add_argument(
        "--days", nargs=2, type=float, metavar=("MIN", "MAX"), help="to expiry (default: 7 120)"
    )
    select.add_argument(
        "--delta",
        nargs=2,
        type=float,
        metavar=("MIN", "MAX"),
        help="of the call (default: 0.1 0.9)",
    )
    select.add_argument("--per-expiry", type=int, metavar="N", help="quotes to keep (default: 5)")
    select.add_argument("--max-spread", type=float, metavar="X", help="over the mid (default: 0.5)")
    select.add_argument(
        "--otm",
        action=argparse.BooleanOptionalAction,
        help="keep only out-of-the-money quotes (the default)",
    )


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _rate_or_path(text: str) -> float | str:
    percent = _number_or_text(text.removesuffix("%"))
    return (
        percent / 100
        if text.endswith("%") and isinstance(percent, float)
        else _number_or_text(text)
    )


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write KEY=VALUE, not {text!r}")
    return key.strip(), value.strip()


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The arguments that the user set, so that the library's defaults apply to the others."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def shown(data: MarketData) -> str:
    """Its summary, with the notes' advice as flags."""
    return str(replace(data, notes=tuple(map(as_flags, data.notes))))


def read_data(arguments: argparse.Namespace) -> MarketData:
    """Read the files or the example."""
    files = given(arguments, *_FILES)
    if arguments.example is not None and files:
        raise DataError(f"Give either --example or files, not both --example and --{min(files)}.")
    if arguments.example is not None:
        return example(arguments.example)
    if not files.keys() & {"prices", "returns", "quotes"}:
        raise DataError("Give --prices, --quotes or --example.")
    pairs: dict[str, Any] = {name: dict(getattr(arguments, name) or []) for name in _PAIRS}
    pairs["units"] = {name: _number_or_text(x) for name, x in pairs["units"].items()}
    return read_market(**files, **pairs, **given(arguments, *_READING))


def select_and_show(
    data: MarketData, arguments: argparse.Namespace, like: MarketData | None = None
) -> MarketData:
    """Select by the flags. What they leave open is chosen as it was for the data `like`."""
    selected = data
    try:
        for earlier in (like and like.selections) or [{}]:
            selected = selected.select(**earlier | given(arguments, *_SELECTION))
    except DataError:
        print(f"{shown(data)}\n", flush=True)  # what was read helps to choose the filters
        raise
    print(shown(selected), flush=True)
    return selected


# The command's subcommands and flags.


BAD_INPUT, UNCONVERGED, INTERRUPTED = 2, 3, 130


def _parser() -> argparse.ArgumentParser:
    # Abbreviations would stop working whenever a flag with the same start is added.
    parser = argparse.ArgumentParser(
        prog="svzoo",
        description="Fit stochastic-volatility models to returns and option prices.",
        epilog=f"Exit codes: 0 done, {BAD_INPUT} bad input, {UNCONVERGED} done but not reliable.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"svzoo {version('svzoo')}")
    commands = parser.add_subparsers(dest="command", required=True)

    for name, (about, add_arguments) in _COMMANDS.items():
        add_arguments(commands.add_parser(name, help=about, description=about, allow_abbrev=False))
    return parser


def _of_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("model", choices=list(MODELS))
    add_data_arguments(fit)
    model = fit.add_argument_group("model")
    model.add_argument(
        "--errors",
        choices=("vega", "log", "price", "surface"),
        help="what has a constant pricing error, or smooth and lasting ones (default: vega, or "
        "the preset's)",
    )
    model.add_argument(
        "--preset",
        metavar="NAME",
        help="market, for svj: what suits real index options. The papers' priors: yoon, for svj; "
        "yang, for heston; paper, for loglinear",
    )
    model.add_argument(
        "--return-law", choices=("normal", "student_t"), default="normal", help="(default: normal)"
    )
    model.add_argument(
        "--transition",
        choices=("matched", "lognormal", "euler", "exact"),
        help="the step from date to date; exact is for heston (default: by the law)",
    )
    model.add_argument("--feller", action="store_true", help="impose 2 kappa theta > sigma^2")
    model.add_argument(
        "--covariance",
        choices=("common", "diagonal", "full"),
        help="of the pricing errors over buckets (default: common)",
    )
    model.add_argument("--persistent", action="store_true", help="AR(1) pricing errors")
    model.add_argument(
        "--error-law", choices=("normal", "student_t"), default="normal", help="of pricing errors"
    )
    model.add_argument(
        "--fix",
        type=_fixed,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix a parameter",
    )
    model.add_argument(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help='any of PyMC\'s, as in "kappa=LogNormal(mu=1, sigma=0.5)"',
    )
    model.add_argument(
        "--free",
        action="append",
        default=[],
        metavar="NAME",
        help="add a parameter that is otherwise 0, such as lam_sigma",
    )
    sampler = fit.add_argument_group("sampler")
    sampler.add_argument(
        "--sampler", choices=("nuts", "metropolis", "paper"), help="(default: nuts)"
    )
    sampler.add_argument("--seed", type=int, metavar="N", help="for repeatable draws")
    sampler.add_argument("--draws", type=int, metavar="N", help="per chain (default: 1000)")
    sampler.add_argument("--chains", type=int, metavar="N", help="(default: 4)")
    sampler.add_argument("--tune", type=int, metavar="N", help="warm-up steps (default: 300)")
    sampler.add_argument("--target-accept", type=float, metavar="P", help="higher diverges less")
    sampler.add_argument("--no-stand-in", action="store_true", help="price every step truly")
    sampler.add_argument("--no-retry", action="store_true", help="sample only once")
    output = fit.add_argument_group("output")
    output.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="for posterior.nc, summary.csv and report.html",
    )
    output.add_argument("--force", action="store_true", help="replace an earlier result there")


def _of_compare(compare: argparse.ArgumentParser) -> None:
    compare.add_argument("fits", nargs="+", type=Path, metavar="DIR", help="written by svzoo fit")
    compare.add_argument(
        "--prior-odds", nargs="+", type=float, metavar="X", help="one for each (default: equal)"
    )
    compare.add_argument(
        "--out", type=Path, metavar="DIR", help="for comparison.csv, .png and .html"
    )
    compare.add_argument("--force", action="store_true", help="replace an earlier result there")


def _of_forecast(forecast: argparse.ArgumentParser) -> None:
    _from_a_fit(forecast, "forecast")
    forecast.add_argument(
        "--horizon", type=int, default=21, metavar="N", help="steps like the data's (default: 21)"
    )


def _of_predict(predict: argparse.ArgumentParser) -> None:
    _from_a_fit(predict, "predictions")
    predict.add_argument(
        "--forwards",
        choices=("previous", "same_day"),
        default="previous",
        help="from the basis of the date before, or each date's own (default: previous)",
    )
    add_data_arguments(predict)


def _from_a_fit(parser: argparse.ArgumentParser, stem: str) -> None:
    parser.add_argument("fit", type=Path, metavar="DIR", help="written by svzoo fit")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help=f"for {stem}.csv and .png (default: the fit's)"
    )
    parser.add_argument("--force", action="store_true", help="replace an earlier result there")


_COMMANDS = {
    "check": ("show what is read and dropped", add_data_arguments),
    "fit": ("fit a model and write a report", _of_fit),
    "compare": ("rank fits of the same data", _of_compare),
    "forecast": ("forecast the volatility and the value at risk", _of_forecast),
    "predict": ("price later quotes, each from the dates before it", _of_predict),
}


def _fixed(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, as in rho=0, not {text!r}") from None
