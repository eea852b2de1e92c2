"""Parsing the command line, and turning a user's mistakes into messages and exit codes."""

import argparse
import io
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from zoo._process import collect_rarely, importing
from zoo.cli._data import add_data_arguments, read_data
from zoo.cli._wording import as_flags, mended_command
from zoo.data import Unsettled

BAD_INPUT, UNCONVERGED, INTERRUPTED = 2, 3, 130
MODELS = (
    "heston",
    "svj",
    "bates",
    "svcj",
    "two-factor",
    "two-factor-jumps",
    "loglinear",
    "cev",
    "garch",
    "three-halves",
    "black-scholes",
)


class _Noted(argparse.Action):
    """Store a value, and that it was given: a preset replaces only a default."""

    def __call__(self, _: Any, found: argparse.Namespace, value: Any, flag: Any = None) -> None:
        setattr(found, self.dest, value)
        setattr(found, f"{self.dest}_given", True)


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

    check = commands.add_parser("check", help="show what is read and dropped", allow_abbrev=False)
    add_data_arguments(check)

    fit = commands.add_parser("fit", help="fit a model and write a report", allow_abbrev=False)
    fit.add_argument("model", choices=MODELS)
    add_data_arguments(fit)
    model = fit.add_argument_group("model")
    model.add_argument(
        "--errors",
        choices=("vega", "log", "price", "surface"),
        default="vega",
        action=_Noted,
        help="what has a constant pricing error, or smooth and lasting ones (default: vega)",
    )
    model.add_argument(
        "--preset", metavar="NAME", help="market, for svj: what suits real index options"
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
        default="common",
        help="of the pricing errors over buckets",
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
        "--free",
        action="append",
        default=[],
        metavar="NAME",
        help="add a parameter that is otherwise 0, such as lam_sigma",
    )
    sampler = fit.add_argument_group("sampler")
    sampler.add_argument("--sampler", choices=("nuts", "paper"), help="(default: nuts)")
    sampler.add_argument("--seed", type=int, metavar="N", help="for repeatable draws")
    sampler.add_argument("--draws", type=int, metavar="N", help="per chain (default: 1000)")
    sampler.add_argument("--chains", type=int, metavar="N", help="(default: 4)")
    sampler.add_argument("--tune", type=int, metavar="N", help="warm-up steps (default: 300)")
    sampler.add_argument("--target-accept", type=float, metavar="P", help="higher diverges less")
    sampler.add_argument("--no-stand-in", action="store_true", help="price every step truly")
    sampler.add_argument("--no-retry", action="store_true", help="never sample a second time")
    output = fit.add_argument_group("output")
    output.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="for posterior.nc, summary.csv and report.html",
    )
    output.add_argument("--force", action="store_true", help="replace an earlier result there")

    compare = commands.add_parser("compare", help="rank fits of the same data", allow_abbrev=False)
    compare.add_argument("fits", nargs="+", type=Path, metavar="DIR", help="written by svzoo fit")
    compare.add_argument(
        "--prior-odds", nargs="+", type=float, metavar="X", help="one for each (default: equal)"
    )
    compare.add_argument("--out", type=Path, metavar="DIR", help="for comparison.csv and .png")
    compare.add_argument("--force", action="store_true", help="replace an earlier result there")
    return parser


def _fixed(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, as in rho=0, not {text!r}") from None


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = _parser().parse_args(argv)
    collect_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's names may be in any script
    try:
        if arguments.command == "compare":
            from zoo.cli._compare import run_compare

            return 0 if run_compare(arguments) else UNCONVERGED
        data = read_data(arguments)
        print(replace(data, notes=tuple(map(as_flags, data.notes))), flush=True)
        if arguments.command == "check":
            return 0
        # Imported late, so that `check` and bad data do not wait for PyMC.
        with importing():
            from zoo.cli._fit import run_fit

        return 0 if run_fit(data, arguments) else UNCONVERGED
    except (ValueError, OSError, MemoryError) as error:
        print(f"svzoo: error: {as_flags(str(error) or 'out of memory')}", file=sys.stderr)
        if isinstance(error, Unsettled):
            words = sys.argv[1:] if argv is None else argv
            print(f"\n{mended_command(words, error.fix)}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("\nsvzoo: interrupted", file=sys.stderr)
        return INTERRUPTED
