"""Running a sampler, and turning its draws into a fit that records how it was made."""

import time
from functools import partial
from typing import Any

import pymc as pm
import xarray as xr

from zoo._progress import say, ticking
from zoo.inference._attempts import Attempts
from zoo.inference._finishing import collect, finish
from zoo.inference.engine import run_paper

COMPILING = "Compiling (slow only the first time for each kind of model), and a pilot fit ..."


def sample(
    model: pm.Model,
    settings: dict[str, Any],
    progressbar: bool = False,
    *,
    brief: bool = False,
    stand_in: bool = True,
    retry: bool = True,
) -> xr.DataTree:
    """`fit` without its verdict. If `brief`, it lacks what only reports and comparisons need.

    Whatever fails once the draws are there becomes a caution.
    """
    options = {name: value for name, value in settings.items() if name != "sampler"}
    options["progressbar"], cautions = progressbar, list[str]()
    if settings["sampler"] == "nuts":
        say(COMPILING, progressbar)
        with ticking(progressbar):
            attempts = Attempts(model, options, stand_in, partial(say, shown=progressbar), cautions)
        idata = attempts.fit(retry, with_bridge=not brief)
        settings = settings | {"stand_in": stand_in, "retry": retry}
    else:
        began = time.perf_counter()
        idata = collect(model, *run_paper(model, cautions, **options), cautions)
        seconds = time.perf_counter() - began
        idata["posterior"].attrs |= {"sampling_time": seconds, "tuning_steps": settings["tune"]}
    finish(idata, model, settings, cautions, brief=brief)
    return idata
