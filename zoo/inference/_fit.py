"""`fit`: from a model to a checked posterior."""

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

from zoo._process import usable_cores, warn
from zoo.data._checks import whole
from zoo.inference._bridge import MIN_DRAWS, bridge_ratios
from zoo.inference._cautions import check_assumptions
from zoo.inference._compile import GRAPHS, CompiledModel
from zoo.inference._diagnose import FitWarning, diagnose
from zoo.inference._learning import prior_distances
from zoo.inference._memory import check_memory
from zoo.inference._nuts import run_nuts
from zoo.inference._paper import run_paper
from zoo.inference._prepare import prepare
from zoo.inference._record import Fit, record_model, record_settings
from zoo.inference._salvage import salvaging
from zoo.models._assemble import Specification, specification_of
from zoo.models._returns import informative
from zoo.models._settings import own_settings

type Groups = dict[str, dict[str, np.ndarray]]

DEFAULTS = {"draws": 1000, "chains": 4, "tune": 300}
_TUNE = {"nuts": DEFAULTS["tune"], "paper": 1000}


@own_settings
def fit(
    model: pm.Model,
    draws: int = DEFAULTS["draws"],
    chains: int = DEFAULTS["chains"],
    random_seed: int | None = None,
    sampler: str = "nuts",
    *,
    tune: int | None = None,
    target_accept: float | None = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Sample a model's posterior, and warn in plain words if the result cannot be trusted.

    Parameters
    ----------
    model : pymc.Model
        A zoo model, possibly extended or changed by `pm.do`.
    draws, chains : int
        Draws to keep from each chain, and the number of chains.
    random_seed : int, optional
        The same seed gives the same draws on the same machine. The seed used is recorded.
    sampler : {"nuts", "paper"}
        nutpie's No-U-Turn sampler, or the Metropolis scheme of the model's paper (see
        `zoo.steps.paper_scheme`). That needs ten to a thousand times the draws.
    tune : int, optional
        Warm-up steps for each chain. The default is 300 for NUTS, and otherwise 1,000.
    target_accept : float, optional
        For NUTS. Higher values take smaller steps and diverge less. The default is 0.9 with quotes.
        Without, it is 0.97 for under 2,000 dates (500 if log-linear), and 0.85 for more.
    cores : int, optional
        Chains to run at once. The default is every core.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    xarray.DataTree
        ArviZ's groups, with the pointwise `log_likelihood` of the quotes and the `log_prior` of
        the parameters, and a `market` group with the data. Its attributes record
        the model, priors, settings and versions.

    Raises
    ------
    MemoryError
        At once, if the draws would not fit in memory.

    Warns
    -----
    FitWarning
        If `diagnose` finds a problem or has a caution.

    Examples
    --------
    >>> idata = zoo.fit(zoo.heston(zoo.example("simulated")), random_seed=1)  # doctest: +SKIP
    """
    if not isinstance(model, pm.Model) or not model.free_RVs:
        raise ValueError(
            "fit needs a PyMC model with something to sample, such as zoo.heston(data)"
        )
    options = draws, chains, sampler, tune, target_accept, random_seed, cores
    idata = sample(model, checked_settings(specification_of(model), *options), progressbar)
    for message in verdict(idata, progressbar):
        warn(message, FitWarning)
    return idata


def verdict(idata: xr.DataTree, shown: bool = False) -> list[str]:
    """What to warn of, if anything."""
    messages: list[str] = []
    with salvaging("the diagnosis", messages):
        diagnosis, seconds = diagnose(idata), idata["posterior"].attrs["sampling_time"]
        messages += [str(diagnosis)] * bool(diagnosis.problems or diagnosis.cautions)
        _say(f"Sampled in {seconds:.0f} s. {diagnosis._headline()}", shown)
    return messages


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


def _say(message: str, shown: bool) -> None:
    if shown:
        print(message, file=sys.stderr, flush=True)


def checked_settings(
    spec: Specification | None,
    draws: int,
    chains: int,
    sampler: str,
    tune: int | None,
    target_accept: float | None,
    seed: int | None,
    cores: int | None,
) -> dict[str, Any]:
    """The arguments of `fit`, with the defaults filled in."""
    if sampler not in _TUNE:
        raise ValueError(f'sampler must be "nuts" or "paper", not {sampler!r}')
    tune = _TUNE[sampler] if tune is None else tune
    if seed is None:
        seed = int(np.random.default_rng().integers(2**32))
    cores = usable_cores() if cores is None else cores
    counts = {"draws": draws, "chains": chains, "tune": tune, "cores": cores, "random_seed": seed}
    least = {"random_seed": 0, "tune": 10}
    counts = {name: whole(name, value, least.get(name, 1)) for name, value in counts.items()}
    if spec:
        check_memory(spec.data, counts["draws"], counts["tune"], counts["chains"])
    if sampler == "paper":
        if target_accept is not None:
            raise ValueError('target_accept is for sampler="nuts"')
        return {"sampler": sampler, **counts}
    if target_accept is None:
        target_accept = 0.9
        if spec and spec.data.quotes.empty:
            # Few returns leave a wide posterior far from normal, but then short steps are cheap.
            target_accept = 0.97 if len(spec.data.prices) < spec.law.few_dates else 0.85
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}")
    return {"sampler": sampler, "target_accept": float(target_accept), **counts}


def _with_nuts(
    model: pm.Model, options: dict[str, Any], brief: bool, cautions: list[str]
) -> tuple[xr.DataTree, float]:
    """The fit, and the seconds that sampling took."""
    say = partial(_say, shown=options["progressbar"])
    say("Compiling (slow only the first time for each kind of model) ...")
    prepare(model)
    compiled = CompiledModel(model)
    if not np.isfinite(compiled.density(compiled.start())[0]):
        raise ValueError(
            "The model gives these data no probability at its starting point. Check the fixed "
            "parameters and the priors against the data's units: all are annual and decimal."
        )
    say("Sampling {chains} chains of {tune} warm-up steps and {draws} draws ...".format(**options))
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
