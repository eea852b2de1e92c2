"""Running a sampler, and turning its draws into a fit that records how it was made."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import pymc as pm
import xarray as xr

from zoo._progress import say, ticking
from zoo.inference._attempts import Attempts
from zoo.inference._finishing import finish
from zoo.inference._refining import refined
from zoo.inference._salvage import salvaging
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
    refine: bool = True,
    notes: Sequence[str] = (),
) -> xr.DataTree:
    """`fit` without its verdict. If `brief`, it lacks what only reports and comparisons need.

    With `refine`, a model whose steps or mesh prove too coarse is built and sampled again.
    Whatever fails once the draws are there becomes a caution.
    """
    options = {name: value for name, value in settings.items() if name != "sampler"}
    options["progressbar"], cautions = progressbar, list[str]()
    sampler, tell = settings["sampler"], partial(say, shown=progressbar)
    say(COMPILING, progressbar)
    with ticking(progressbar):
        attempts = Attempts(model, options, stand_in, tell, cautions, SCHEMES.get(sampler), notes)
    retry = retry and sampler == "nuts"
    # A paper's chains hardly move, and a marginal likelihood from them would mislead.
    has_bridge = not (brief or sampler == "paper" or model.discrete_value_vars)
    idata = attempts.fit(retry, has_bridge)
    finish(idata, model, settings | {"stand_in": stand_in, "retry": retry}, cautions, brief=brief)
    with salvaging("fitting again with finer approximations", cautions):
        if refine and sampler != "paper" and (better := refined(model, idata)):
            model, changes = better
            tell(" ".join(changes))
            again = {"brief": brief, "stand_in": stand_in, "retry": retry}
            return sample(model, settings, progressbar, **again, notes=[*notes, *changes])
    idata.attrs["svzoo_cautions"] = json.dumps(cautions)
    return idata
