"""The command's flags, and the library's advice in terms of them."""

import argparse
import ast
import os
import shlex
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from itertools import accumulate
from pathlib import Path
from typing import Any

from zoo._registry import MODELS

# The command's subcommands, and its flags as tables of arguments for `argparse`.
#
# A flag that stands for a keyword argument of the library has that argument's name.


type Flags = dict[str, dict[str, Any]]

BAD_INPUT, UNCONVERGED, INTERRUPTED = 2, 3, 130


def _flag(help: str | None, metavar: Any = None, **options: Any) -> dict[str, Any]:
    return {"help": help, **options} | ({"metavar": metavar} if metavar else {})


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _rate_or_path(text: str) -> float | str:
    percent = number_or_text(text.removesuffix("%"))
    is_percent = text.endswith("%") and isinstance(percent, float)
    return float(percent) / 100 if is_percent else number_or_text(text)


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write KEY=VALUE, not {text!r}")
    return key.strip(), value.strip()


def _fixed(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, as in rho=0, not {text!r}") from None


_FILES: Any = {"metavar": "F", "nargs": "+", "action": "extend"}
_PAIRS: Any = {"metavar": "K=V", "type": _pair, "action": "append"}
_RANGE: Any = {"metavar": ("MIN", "MAX"), "nargs": 2, "type": float}
_REPEATED: Any = {"action": "append", "default": []}
_SWITCH: Any = {"action": "store_true", "default": None}
_EITHER: Any = {"action": argparse.BooleanOptionalAction}

FILES: Flags = {
    "prices": _flag("date and close", **_FILES),
    "returns": _flag("date and return, in place of prices", **_FILES),
    "quotes": _flag("date, expiry, strike, type, and bid and ask, price or implied_vol", **_FILES),
    "vix": _flag("date and a 30-day volatility index", **_FILES),
    "dividends": _flag("ex-date and cash dividend", **_FILES),
    "rates": _flag(
        "date, rate and dividend_yield; a yield curve; or a number such as 0.02",
        "F",
        type=_rate_or_path,
    ),
    "example": _flag("simulated, stock, sp500, eurjpy or eurchf", "NAME"),
}
MAPPINGS: Flags = {
    "columns": _flag("a column's role and name, as in strike=Basis", **_PAIRS),
    "supply": _flag(
        "what the quotes lack, as in date=2024-01-31, date=filename, spot=195.6, "
        "time=15:45, expiry_time=09:30 or foreign_rate=0.03",
        **_PAIRS,
    ),
    "units": _flag("as in rate=percent, vix=decimal or strike=0.001", **_PAIRS),
    "sheet": _flag("a table and its sheet in a workbook, as in quotes=Chain", **_PAIRS),
}
READING: Flags = {
    "underlying": _flag("the one to keep, among several", "NAME"),
    **MAPPINGS,
    "price_column": _flag("the prices' column, among several", "NAME"),
    "dayfirst": _flag("whether 01/02/2024 is 1 February", **_EITHER),
    "decimal": _flag("the decimal mark: . or ,", "MARK"),
    "encoding": _flag("such as cp1251", "NAME"),
    "timezone": _flag("the market's, such as Asia/Tokyo", "NAME"),
    "american": _flag("take them as European options", **_SWITCH),
    "splits": _flag("for a jump like a split", choices=("adjust", "keep")),
    "log_returns": _flag("whether they are log or simple", **_EITHER),
    "delta_convention": _flag(
        "of quotes by delta (default: spot)",
        choices=("spot", "forward", "spot_adjusted", "forward_adjusted"),
    ),
    "atm_convention": _flag(
        "the strike that they call at the money (default: straddle)",
        choices=("straddle", "forward", "spot"),
    ),
}
SELECTION: Flags = {
    "start": _flag("first date, such as 2018-01-01", "D"),
    "end": _flag("last date", "D"),
    "every": _flag("thin the dates, such as W-WED", "FREQ"),
    "days": _flag("to expiry (default: 7 120)", **_RANGE),
    "delta": _flag("of the call (default: 0.1 0.9)", **_RANGE),
    "per_expiry": _flag("quotes to keep (default: 5)", "N", type=int),
    "max_spread": _flag("over the mid (default: 0.5)", "X", type=float),
    "otm": _flag("keep only out-of-the-money quotes (the default)", **_EITHER),
}
MODEL: Flags = {
    "errors": _flag(
        "smooth and lasting pricing errors, or what has an independent one (default: surface; "
        "vega with the flags for errors below; or the preset's)",
        choices=("surface", "vega", "log", "price"),
    ),
    "preset": _flag(
        "market, for svj: what suits real index options. The papers' priors: yoon, for svj; "
        "yang, for heston; paper, for loglinear",
        "NAME",
    ),
    "return_distribution": _flag(
        "(default: normal)", choices=("normal", "student_t"), default="normal"
    ),
    "transition": _flag(
        "the step from date to date; exact is for heston (default: by the law)",
        choices=("matched", "lognormal", "euler", "exact"),
    ),
    "feller": _flag("impose 2 kappa theta > sigma^2", **_SWITCH),
    "covariance": _flag(
        "of the pricing errors over buckets (default: common)",
        choices=("common", "diagonal", "full"),
    ),
    "persistent": _flag("AR(1) pricing errors", **_SWITCH),
    "error_law": _flag("of pricing errors", choices=("normal", "student_t"), default="normal"),
    "fix": _flag("fix a parameter", "NAME=VALUE", type=_fixed, **_REPEATED),
    "prior": _flag(
        'any of PyMC\'s, as in "kappa=LogNormal(mu=1, sigma=0.5)"', "NAME=PRIOR", **_REPEATED
    ),
    "free": _flag("add a parameter that is otherwise 0, such as lam_sigma", "NAME", **_REPEATED),
}
SAMPLER: Flags = {
    "sampler": _flag("(default: nuts)", choices=("nuts", "metropolis", "paper")),
    "seed": _flag("for repeatable draws", "N", type=int),
    "draws": _flag("per chain (default: 1000)", "N", type=int),
    "chains": _flag("(default: 4)", "N", type=int),
    "tune": _flag("warm-up steps (default: 300)", "N", type=int),
    "target_accept": _flag("higher diverges less", "P", type=float),
    "no_stand_in": _flag("price every step truly", **_SWITCH),
    "no_retry": _flag("sample only once", **_SWITCH),
}


def _output(files: str, **options: Any) -> Flags:
    return {
        "out": _flag(f"for {files}", "DIR", type=_path, **options),
        "force": _flag("replace an earlier result there", action="store_true"),
    }


_DATA = {
    "data (CSV, Excel or Parquet files, archives or folders)": FILES,
    "reading": READING,
    "selection": SELECTION,
}
_SAVED_FIT = _flag("written by svzoo fit", "DIR", type=_path)
_SEED = _flag("(default: 0)", "N", type=int, default=0)
_PRIOR_ODDS = _flag("one for each (default: equal)", "X", nargs="+", type=float)
_HORIZON = _flag("steps like the data's (default: 21)", "N", type=int, default=21)
_FORWARDS = _flag(
    "from the basis of the date before, or each date's own (default: previous)",
    choices=("previous", "same_day"),
    default="previous",
)
# What each subcommand does, its positional arguments, and its groups of flags.
_COMMANDS: dict[str, tuple[str, Flags, dict[str, Flags]]] = {
    "check": ("show what is read and dropped", {}, _DATA),
    "fit": (
        "fit a model and write a report",
        {"model": {"choices": list(MODELS)}},
        {
            **_DATA,
            "model": MODEL,
            "sampler": SAMPLER,
            "output": _output("posterior.nc, summary.csv and report.html", required=True),
        },
    ),
    "compare": (
        "rank fits of the same data",
        {"fits": _SAVED_FIT | {"nargs": "+"}},
        {
            "ranking": {"prior_odds": _PRIOR_ODDS},
            "output": _output("comparison.csv, .png and .html"),
        },
    ),
    "forecast": (
        "forecast the volatility and the value at risk",
        {"fit": _SAVED_FIT},
        {
            "forecast": {"horizon": _HORIZON, "seed": _SEED},
            "output": _output("forecast.csv and .png (default: the fit's)"),
        },
    ),
    "predict": (
        "price later quotes, each from the dates before it",
        {"fit": _SAVED_FIT},
        {
            "prediction": {"forwards": _FORWARDS, "seed": _SEED},
            **_DATA,
            "output": _output("predictions.csv and .png (default: the fit's)"),
        },
    ),
}


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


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
    for title, (about, positional, groups) in _COMMANDS.items():
        command = commands.add_parser(title, help=about, description=about, allow_abbrev=False)
        for name, options in positional.items():
            command.add_argument(name, **options)
        for heading, flags in groups.items():
            group = command.add_argument_group(heading)
            for name, options in flags.items():
                group.add_argument(flag_of(name), **options)
    return parser


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The arguments that the user set, so that the library's defaults apply to the others."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


# The library's advice in terms of the command's flags.
#
# Advice is a mapping of keyword arguments. `Unsettled.fix` holds one. Other messages, and the notes
# and cautions of a saved fit, spell theirs as Python does, so Python's parser reads them back.


_KEYWORDS = {*FILES, *READING, *SELECTION, *MODEL, *SAMPLER}
# Advice that the command takes in another form than a flag of the same name.
_PHRASES = {
    "Widen that filter, or switch it off with None": "Widen its flag, as --days 0 9999 does",
    "errors=zoo.Errors(persistent=True)": "--persistent",
    "errors=zoo.Errors(student_t=True)": "--error-law student_t",
    'returns="student_t"': "--return-law student_t",
    'zoo.svj(data, preset="market")': "svzoo fit svj --preset market",
    'priors={"lam_sigma": "free"}': "--free lam_sigma",
    "the jumps of zoo.svj": "the model svj",
    "zoo.loglinear or zoo.laws.CEV": "the models loglinear and cev",
}


def words_of(advice: Mapping[str, Any]) -> list[str]:
    """The words of a command line that pass these keyword arguments."""
    words = []
    for name, value in advice.items():
        flag = flag_of(name)
        if isinstance(value, bool):
            words += [flag if value else flag_of(f"no_{name}")]
        elif isinstance(value, Mapping):
            words += [word for key, x in value.items() for word in (flag, f"{key}={_text(x)}")]
        elif isinstance(value, tuple):
            words += [flag, *map(_text, value)]
        else:
            words += [f"{flag}={value}"] if _text(value).startswith("-") else [flag, _text(value)]
    return words


def _text(value: Any) -> str:
    return "..." if value is ... else str(value)


def as_flags(message: str) -> str:
    """Turn mentions of keyword arguments, such as ``draws=2000``, into flags."""
    for phrase, words in _PHRASES.items():
        message = message.replace(phrase, words)
    done = ""
    while "=" in message:
        before, _, message = message.partition("=")
        name = before.rpartition(" ")[2].removeprefix("(")
        if name in _KEYWORDS and (literal := _leading_literal(message)):
            flags = shlex.join(words_of({name: ast.literal_eval(literal)}))
            done, message = done + before.removesuffix(name) + flags, message.removeprefix(literal)
        else:
            done += f"{before}="
    return done + message


def _leading_literal(text: str) -> str:
    """The fewest words at the start of a line that are a Python literal, or nothing."""
    for words in accumulate(text.partition("\n")[0].split(" "), "{} {}".format):
        for literal in (words.rstrip(".,;:)"), words.rstrip(".,;:"), words):
            with suppress(SyntaxError, TypeError, ValueError):
                ast.literal_eval(literal)
                return literal
    return ""
