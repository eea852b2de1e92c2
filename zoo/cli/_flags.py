"""The command's subcommands and flags."""

import argparse
from importlib.metadata import version
from pathlib import Path

from zoo._registry import MODELS
from zoo.cli._data import add_data_arguments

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
