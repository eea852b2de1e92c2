"""Running a sampler, and turning its draws into a fit that records how it was made."""

import sys
import time
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from zoo.inference._finishing import add_bridge, collect, finish
from zoo.inference._paper import run_paper
from zoo.inference.engine import CompiledModel, prepare, run_nuts

COMPILING = "Compiling (slow only the first time for each kind of model) ..."


def sample(
    model: pm.Model, settings: dict[str, Any], progressbar: bool = False, *, brief: bool = False
) -> xr.DataTree:
    """`fit` without its verdict. If `brief`, it lacks what only reports and comparisons need.

    Whatever fails once the draws are there becomes a caution.
    """
    options = {name: value for name, value in settings.items() if name != "sampler"}
    options["progressbar"], cautions = progressbar, list[str]()
    if settings["sampler"] == "nuts":
        idata, seconds = _with_nuts(model, options, brief, cautions)
    else:
        began = time.perf_counter()
        idata = collect(model, *run_paper(model, cautions, **options), cautions)
        seconds = time.perf_counter() - began
    idata["posterior"].attrs |= {"sampling_time": seconds, "tuning_steps": settings["tune"]}
    finish(idata, model, settings, cautions, brief=brief)
    return idata


def say(message: str, shown: bool) -> None:
    """Report progress."""
    if shown:
        print(message, file=sys.stderr, flush=True)


def _with_nuts(
    model: pm.Model, options: dict[str, Any], brief: bool, cautions: list[str]
) -> tuple[xr.DataTree, float]:
    """The fit, and the seconds that sampling took."""
    tell = partial(say, shown=options["progressbar"])
    tell(COMPILING)
    prepare(model)
    compiled = CompiledModel(model)
    if not np.isfinite(compiled.density(compiled.start())[0]):
        raise ValueError(
            "The model gives these data no probability at its starting point. Check the fixed "
            "parameters and the priors against the data's units: all are annual and decimal."
        )
    tell("Sampling {chains} chains of {tune} warm-up steps and {draws} draws ...".format(**options))
    began = time.perf_counter()
    points, records, statistics = run_nuts(compiled, **options)
    seconds = time.perf_counter() - began
    idata = collect(model, compiled.groups(records), statistics, cautions)
    if not brief:
        logp, seed = statistics["lp"].to_numpy(), options["random_seed"]
        add_bridge(idata, model, compiled, points, logp, seed, options["cores"], cautions)
    return idata, seconds
