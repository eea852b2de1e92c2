"""Running a sampler, and turning its draws into a fit that records how it was made."""

import json
import sys
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_base import dict_to_dataset
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from zoo.inference._bridge import MIN_DRAWS, bridge_ratios
from zoo.inference._cautions import check_assumptions
from zoo.inference._compile import GRAPHS, CompiledModel
from zoo.inference._learning import prior_distances
from zoo.inference._nuts import run_nuts
from zoo.inference._paper import run_paper
from zoo.inference._prepare import prepare
from zoo.inference._record import Fit, record_model, record_settings
from zoo.inference._salvage import salvaging
from zoo.models._assemble import Specification, specification_of
from zoo.models._returns import informative

type Groups = dict[str, dict[str, np.ndarray]]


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
        idata = _collect(model, *run_paper(model, cautions, **options), cautions)
        seconds = time.perf_counter() - began
    idata["posterior"].attrs |= {"sampling_time": seconds, "tuning_steps": settings["tune"]}
    with salvaging("recording the settings", cautions):
        record_settings(idata, settings)
    if spec := specification_of(model):
        with salvaging("recording the model and checking it", cautions):
            _record_and_check(idata, model, spec, brief, cautions)
    idata.attrs["svzoo_cautions"] = json.dumps(cautions)
    return idata


def _record_and_check(
    idata: xr.DataTree, model: pm.Model, spec: Specification, brief: bool, cautions: list[str]
) -> None:
    if not _holds(idata, spec):
        cautions.append(
            "The model's data were replaced after it was built, so this fit cannot carry them for "
            "plots and reports. Build a new model from the new data instead."
        )
        return
    if "v" not in idata["posterior"]:
        cautions.append(
            "The path v is observed, so svzoo's plots and forecasts cannot use this fit."
        )
        return
    record_model(idata, model, spec)
    with GRAPHS:
        measures, found = check_assumptions(Fit(idata))
        cautions += found
        idata.attrs["svzoo_measures"] = json.dumps(measures)
        distances = {} if brief else prior_distances(idata, spec)
        idata.attrs["svzoo_prior_distances"] = json.dumps(distances)


def say(message: str, shown: bool) -> None:
    """Report progress."""
    if shown:
        print(message, file=sys.stderr, flush=True)


def _with_nuts(
    model: pm.Model, options: dict[str, Any], brief: bool, cautions: list[str]
) -> tuple[xr.DataTree, float]:
    """The fit, and the seconds that sampling took."""
    tell = partial(say, shown=options["progressbar"])
    tell("Compiling (slow only the first time for each kind of model) ...")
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
    seconds, arrays = time.perf_counter() - began, iter(records)
    names = {
        "posterior": compiled.recorded,
        "log_likelihood": compiled.scored,
        "log_prior": compiled.priors,
    }
    drawn = {group: {name: next(arrays) for name in each} for group, each in names.items()}
    idata = _collect(model, drawn, statistics, cautions)
    if options["draws"] >= MIN_DRAWS and not brief:
        with salvaging("preparing the marginal likelihood", cautions):
            logp = statistics["lp"].to_numpy()
            ratios = bridge_ratios(compiled, points, logp, options["random_seed"], options["cores"])
            idata["bridge"] = ratios.assign_attrs(potentials=len(model.potentials))
    return idata, seconds


def _collect(
    model: pm.Model, drawn: Groups, statistics: xr.Dataset, cautions: list[str]
) -> xr.DataTree:
    with salvaging("labelling them with the model's coordinates and data", cautions):
        return _labelled(model, drawn, statistics)
    groups = {name: dict_to_dataset(values) for name, values in drawn.items() if values}
    return xr.DataTree.from_dict(groups | {"sample_stats": statistics})


def _labelled(model: pm.Model, drawn: Groups, statistics: xr.Dataset) -> xr.DataTree:
    coords, dims = coords_and_dims_for_inferencedata(model)
    # Once here, or xarray would convert each date for each variable.
    coords = {name: pd.Index(values) for name, values in coords.items()}
    given = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    groups = {
        name: dict_to_dataset(
            values, coords=coords, dims=dims, sample_dims=["chain", "draw"] * (name in drawn)
        )
        for name, values in (drawn | given).items()
        if values
    }
    return xr.DataTree.from_dict(groups | {"sample_stats": statistics})


def _holds(idata: xr.DataTree, spec: Specification) -> bool:
    """Whether the fit saw the data that the model was built from."""
    built = {
        "returns": spec.data.returns[informative(spec.data)],
        "quotes": spec.data.quotes["price"],
        "vix": spec.data.vix,
    }
    observed = dict(idata.children.get("observed_data", xr.DataTree()).dataset.items())
    return all(np.array_equal(observed.get(name, []), values) for name, values in built.items())
