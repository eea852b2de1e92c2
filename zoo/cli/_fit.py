"""`svzoo fit`."""

import argparse
import ast
import inspect
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pymc as pm
import xarray as xr

from zoo import laws, models
from zoo._files import atomic
from zoo._process import uninterrupted
from zoo._registry import MODELS
from zoo.cli._flags import as_flags, given
from zoo.cli._report import FORECAST, POSTERIOR, PREDICTIONS, prepare
from zoo.data import MarketData
from zoo.equations import FREE, Prior, PriorLike
from zoo.equations.observations import Errors
from zoo.results import FitWarning, diagnose, save, summary
from zoo.sampling import DEFAULTS, check_memory, fit

# Priors as the command line writes them. The text is parsed, and never run.


def parse_priors(texts: Iterable[str]) -> dict[str, Prior]:
    """From texts such as "kappa=LogNormal(mu=1, sigma=0.5)"."""
    priors = {}
    for text in texts:
        name, _, written = (part.strip() for part in text.partition("="))
        if name in priors:
            raise ValueError(f"--prior gives {name} twice")
        priors[name] = _prior(written, text)
    return priors


def _prior(written: str, text: str) -> Prior:
    problem = (
        f'Write --prior as "kappa=LogNormal(mu=1, sigma=0.5)", with named numbers, not {text!r}'
    )
    try:
        call = ast.parse(written, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or call.args:
            raise ValueError(problem)
        arguments = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError):
        raise ValueError(problem) from None
    try:
        return Prior(call.func.id, **arguments)
    except TypeError as error:
        raise ValueError(f"In --prior {text!r}: {error}") from None


# Finding room for a fit whose folder has filled up or gone while it was sampled.


# None is the temporary folder. The last is in Linux's memory, and so has room when no disk has.
_SPARE_FOLDERS = (None, "~", ".", "/dev/shm")


def rescue(idata: xr.DataTree) -> str:
    """Save the fit anywhere, and return a clause that says what became of it."""
    for folder in _folders():
        with suppress(OSError):
            return f"so the draws are in {_save_under(folder, idata)}. Move them to safety"
    seed = json.loads(idata.attrs["svzoo_settings"])["random_seed"]
    return f"and no other folder has room. Free some, and --seed {seed} gives the same draws again"


def _folders() -> Iterator[str | None]:
    """The spare ones, and then as many as a user at a terminal names."""
    yield from _SPARE_FOLDERS
    while sys.stdin and sys.stdin.isatty():
        print(
            "No folder has room for the draws. Free some and press Enter, or type another "
            "folder. Ctrl-C discards them.",
            file=sys.stderr,
        )
        if not (answer := sys.stdin.readline()):
            return
        yield from [answer.strip()] if answer.strip() else _SPARE_FOLDERS


def _save_under(folder: str | None, idata: xr.DataTree) -> Path:
    own = Path(tempfile.mkdtemp(prefix="svzoo-", dir=folder and os.path.expanduser(folder)))
    try:
        save(idata, own / POSTERIOR)
    except OSError:
        own.rmdir()
        raise
    return own / POSTERIOR


# `svzoo fit`.


_FILES = (POSTERIOR, "summary.csv", "report.html")
_FLAGS = {"returns": "--return-law student_t"}  # for the options that have other names there


def run_fit(data: MarketData, arguments: argparse.Namespace) -> bool:
    """Fit, write the three files, and return whether the fit converged."""
    folder, force = arguments.out, arguments.force
    prepare(folder, (*_FILES, *FORECAST, *PREDICTIONS), force)
    settings = given(arguments, "draws", "chains", "tune", "target_accept", "sampler")
    check_memory(data, *((DEFAULTS | settings)[name] for name in ("draws", "tune", "chains")))
    settings |= {"stand_in": not arguments.no_stand_in, "retry": not arguments.no_retry}
    model = _model(data, arguments)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        idata = fit(model, random_seed=arguments.seed, **settings)
    # The draws first, so that they survive a failure in anything else.
    posterior, table_file, page = (folder / name for name in _FILES)
    is_saved, removed = False, list[str]()
    try:
        # A Ctrl-C must not leave the new fit among the old one's files.
        with uninterrupted():
            save(idata, posterior, overwrite=force)
            is_saved = True
            if force:
                table_file.unlink(missing_ok=True)
                page.unlink(missing_ok=True)
                removed = [x for x in (*FORECAST, *PREDICTIONS) if (folder / x).is_file()]
                for name in removed:
                    (folder / name).unlink()
        converged = _describe(idata, table_file, page, force)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        if is_saved:
            message = f"The draws are saved in {posterior}, but describing them failed. {cause}"
        else:
            message = f"Cannot write {posterior}, {rescue(idata)}. {cause}"
        raise OSError(message) from error
    print(f"Wrote {', '.join(_FILES)} to {folder}")
    if removed:
        print(f"Removed the old fit's {', '.join(removed)}")
    return converged


def _describe(idata: xr.DataTree, table_file: Path, page: Path, force: bool) -> bool:
    """Print and write the table and the report, and return whether the fit converged."""
    # Imported late, so that sampling does not wait for the plots' libraries.
    from zoo.cli._report import formatted, report

    table, diagnosis = summary(idata), diagnose(idata)
    print(f"\n{formatted(table).to_string(index_names=False)}\n\n{as_flags(str(diagnosis))}")
    with atomic(table_file, force) as temporary:
        table.to_csv(temporary)
    with atomic(page, force) as temporary:
        temporary.write_text(report(idata, table, diagnosis), encoding="utf-8")
    return diagnosis.converged


def _priors(arguments: argparse.Namespace) -> dict[str, PriorLike]:
    fixed, own = dict(arguments.fix), parse_priors(arguments.prior)
    if both := fixed.keys() & own.keys():
        raise ValueError(f"Give {min(both)} either --fix or --prior, not both")
    return {**dict.fromkeys(arguments.free, FREE), **own, **fixed}


def _errors(arguments: argparse.Namespace) -> dict[str, Any]:
    """The argument `errors`, if any flag is about them. Otherwise the model has its own."""
    options = given(arguments, "covariance", "persistent")
    options |= {"student_t": True} if arguments.error_law == "student_t" else {}
    if options and arguments.preset and not arguments.errors:
        raise ValueError("This preset has its own errors. To change them, give their --errors too")
    is_asked = options or arguments.errors
    return {"errors": Errors(arguments.errors or "vega", **options)} if is_asked else {}


def _model(data: MarketData, arguments: argparse.Namespace) -> pm.Model:
    options = given(arguments, "transition", "preset", "feller") | _errors(arguments)
    options |= (
        {"returns": arguments.return_distribution}
        if arguments.return_distribution != "normal"
        else {}
    )
    for name in options:
        if arguments.model not in (takers := [x for x in MODELS if name in _options_of(x)]):
            raise ValueError(f"{_FLAGS.get(name, f'--{name}')} is for {', '.join(takers)} only")
    entry = MODELS[arguments.model]
    options |= {"volatility": getattr(laws, entry.volatility)} if entry.volatility else {}
    return getattr(models, entry.function)(
        data, priors=_priors(arguments), **options | entry.options
    )


def _options_of(model: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(getattr(models, MODELS[model].function)).parameters
