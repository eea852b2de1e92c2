"""`svzoo fit`."""

import argparse
import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pymc as pm
import xarray as xr

from zoo import inference, laws, models
from zoo._files import atomic
from zoo._interrupts import uninterrupted
from zoo._registry import MODELS
from zoo.cli._data import given
from zoo.cli._output import FORECAST, POSTERIOR, PREDICTIONS, prepare
from zoo.cli._priors import parse_priors
from zoo.cli._rescue import rescue
from zoo.cli._wording import as_flags
from zoo.data import MarketData
from zoo.equations import FREE, PriorLike
from zoo.equations.observations import Errors
from zoo.inference import DEFAULTS, check_memory

_FILES = (POSTERIOR, "summary.csv", "report.html")
_FLAGS = {"returns": "--return-law student_t"}  # for the options that have other names there


def run_fit(data: MarketData, arguments: argparse.Namespace) -> bool:
    """Fit, write the three files, and return whether the fit converged."""
    folder, force = arguments.out.expanduser(), arguments.force
    prepare(folder, (*_FILES, *FORECAST, *PREDICTIONS), force)
    settings = given(arguments, "draws", "chains", "tune", "target_accept", "sampler")
    check_memory(data, *((DEFAULTS | settings)[name] for name in ("draws", "tune", "chains")))
    settings |= {"stand_in": not arguments.no_stand_in, "retry": not arguments.no_retry}
    model = _model(data, arguments)
    with warnings.catch_warnings(action="ignore", category=inference.FitWarning):
        idata = inference.fit(model, random_seed=arguments.seed, **settings)
    # The draws first, so that they survive a failure in anything else.
    posterior, summary, page = (folder / name for name in _FILES)
    is_saved, removed = False, list[str]()
    try:
        # A Ctrl-C must not leave the new fit among the old one's files.
        with uninterrupted():
            inference.save(idata, posterior, overwrite=force)
            is_saved = True
            if force:
                summary.unlink(missing_ok=True)
                page.unlink(missing_ok=True)
                removed = [x for x in (*FORECAST, *PREDICTIONS) if (folder / x).is_file()]
                for name in removed:
                    (folder / name).unlink()
        converged = _describe(idata, summary, page, force)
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


def _describe(idata: xr.DataTree, summary: Path, page: Path, force: bool) -> bool:
    """Print and write the table and the report, and return whether the fit converged."""
    # Imported late, so that sampling does not wait for the plots' libraries.
    import matplotlib

    from zoo.cli._report import formatted, report

    table, diagnosis = inference.summary(idata), inference.diagnose(idata)
    print(f"\n{formatted(table).to_string(index_names=False)}\n\n{as_flags(str(diagnosis))}")
    with atomic(summary, force) as temporary:
        table.to_csv(temporary)
    matplotlib.use("agg")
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
    options = given(arguments, "covariance")
    options |= {"student_t": True} if arguments.error_law == "student_t" else {}
    options |= {"persistent": True} if arguments.persistent else {}
    has_its_own = arguments.preset and _options_of(arguments.model)["errors"].default is None
    if options and has_its_own and not arguments.errors:
        raise ValueError("This preset has its own errors. To change them, give their --errors too")
    is_asked = options or arguments.errors
    return {"errors": Errors(arguments.errors or "vega", **options)} if is_asked else {}


def _model(data: MarketData, arguments: argparse.Namespace) -> pm.Model:
    options = given(arguments, "transition", "preset") | _errors(arguments)
    options |= {"feller": True} if arguments.feller else {}
    options |= {"returns": arguments.return_law} if arguments.return_law != "normal" else {}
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
