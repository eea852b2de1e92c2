"""Running a sampler, and turning its draws into a fit that records how it was made."""

from functools import partial
from typing import Any

import pymc as pm
import xarray as xr

from zoo._progress import say, ticking
from zoo.inference._attempts import Attempts
from zoo.inference._finishing import finish
from zoo.steps import metropolis_scheme, paper_scheme

SCHEMES = {"metropolis": metropolis_scheme, "paper": paper_scheme}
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
    sampler, tell = settings["sampler"], partial(say, shown=progressbar)
    say(COMPILING, progressbar)
    with ticking(progressbar):
        attempts = Attempts(model, options, stand_in, tell, cautions, SCHEMES.get(sampler))
    retry = retry and sampler == "nuts"
    # A paper's chains hardly move, and a marginal likelihood from them would mislead.
    has_bridge = not (brief or sampler == "paper" or model.discrete_value_vars)
    idata = attempts.fit(retry, has_bridge)
    settings = settings | {"stand_in": stand_in, "retry": retry}
    finish(idata, model, settings, cautions, brief=brief)
    return idata
