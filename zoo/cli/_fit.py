"""`svzoo fit`."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pymc as pm
import xarray as xr

from zoo import inference, laws, models
from zoo._files import atomic
from zoo._interrupts import uninterrupted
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
_WITH_PRESETS = ("svj", "heston", "loglinear")
_NORMAL_ONLY = ("svj", "bates", "svcj", "two-factor", "two-factor-jumps")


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
    if options and arguments.preset and arguments.model == "svj" and not arguments.errors:
        raise ValueError("This preset has its own errors. To change them, give their --errors too")
    is_asked = options or arguments.errors
    return {"errors": Errors(arguments.errors or "vega", **options)} if is_asked else {}


def _model(data: MarketData, arguments: argparse.Namespace) -> pm.Model:
    if arguments.preset and arguments.model not in _WITH_PRESETS:
        raise ValueError(f"--preset is for {', '.join(_WITH_PRESETS)} only")
    options = given(arguments, "transition", "preset") | {
        "returns": arguments.return_law,
        "priors": _priors(arguments),
    }
    options |= _errors(arguments)
    if arguments.model == "heston":
        return models.heston(data, feller=arguments.feller, **options)
    if arguments.model in _NORMAL_ONLY and options.pop("returns") != "normal":
        raise ValueError("--return-law student_t is for one factor without jumps")
    if arguments.model in ("svj", "bates"):
        constant_rate = arguments.model == "bates"
        return models.svj(data, constant_rate=constant_rate, feller=arguments.feller, **options)
    if arguments.feller:
        raise ValueError("--feller is for heston, svj and bates only")
    if arguments.model == "svcj":
        return models.svcj(data, **options)
    if arguments.model.startswith("two-factor"):
        return models.two_factor(data, jumps=arguments.model.endswith("jumps"), **options)
    if arguments.model == "black-scholes":
        if options.pop("returns") != "normal":
            raise ValueError("--return-law student_t is for the models whose variance moves")
        return models.black_scholes(data, options["priors"], **_errors(arguments))
    if arguments.model == "loglinear":
        return models.loglinear(data, **options)
    law = getattr(laws, arguments.model.upper().replace("-", "_"))
    return models.stochastic_volatility(data, law, **options)
