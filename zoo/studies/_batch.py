"""Fitting many models at once."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pymc as pm
import xarray as xr

from zoo._files import writable_folder
from zoo._process import warn
from zoo._progress import progress
from zoo.backend import GRAPHS, own_settings
from zoo.blocks import specification_of
from zoo.results import FitWarning, load, salvaging, save
from zoo.sampling import DEFAULTS, checked_settings, sample, verdict
from zoo.studies._identity import data_hash, model_hash
from zoo.studies._tasks import TaskChain, as_executor, run, seed_for

type Job = pm.Model | Callable[[], pm.Model]


@own_settings
def fit_many(
    models: Mapping[str, Job],
    executor: Any = None,
    random_seed: int | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    draws: int = DEFAULTS["draws"],
    chains: int = DEFAULTS["chains"],
    tune: int | None = None,
    target_accept: float | None = None,
    progressbar: bool = True,
) -> dict[str, xr.DataTree]:
    """`fit` each of several assets or variants, on one machine or many.

    Parameters
    ----------
    models : mapping
        From names to models, or to functions without arguments that build them on the workers.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Each fit takes one core of it. The results do not depend on it.
    random_seed : int, optional
        Each fit's own seed comes from this one and its name.
    folder : path, optional
        Each fit is saved there as ``NAME.nc`` when it finishes, and is not run again. A file of
        another model, other data or other settings is refused.
    draws, chains, tune, target_accept, progressbar
        As for `fit`.

    Returns
    -------
    dict
        The fits by name. One that fails is left out, and loses no other.

    Warns
    -----
    FitWarning
        For each fit that failed, has not converged, has a caution, or could not be saved.

    Examples
    --------
    >>> jobs = {name: partial(zoo.heston, d) for name, d in assets.items()}  # doctest: +SKIP
    >>> fits = zoo.fit_many(jobs, client, random_seed=1)  # doctest: +SKIP
    """
    if not (isinstance(models, Mapping) and models and all(isinstance(x, str) for x in models)):
        raise TypeError("models must be a dict from names to models, such as heston_variants gives")
    if bad := [x for x, job in models.items() if not (isinstance(job, pm.Model) or callable(job))]:
        raise TypeError(f"{bad[0]} is neither a model nor a function that builds one")
    pool, options = as_executor(executor), (draws, chains, "nuts", tune, target_accept)
    seed = checked_settings(None, *options, random_seed, None)["random_seed"]
    paths = {} if folder is None else _paths(writable_folder(folder), list(models))
    results: dict[str, xr.DataTree | str] = {}
    for name, path in paths.items():
        if path.exists():
            results[name] = found = load(path)
            same_seed = random_seed is None or found.attrs.get("svzoo_batch_seed") == seed
            job = found.attrs.get("svzoo_job", "")
            if not same_seed or job != _job(_built(models[name]), options, job.partition(" ")[0]):
                raise FileExistsError(
                    f"{path} holds a fit of another model, data or settings. Use another folder. "
                    'If svzoo 0.1 made it from quotes, its default was errors="vega".'
                )
    unsaved: dict[str, list[str]] = {name: [] for name in models}

    def task_chain(name: str) -> TaskChain:
        result = yield partial(_fit, models[name], name, seed, options, 1 if pool else None)
        if paths and not isinstance(result, str):
            with salvaging(f"saving them to {paths[name]}", unsaved[name]):
                save(result, paths[name])
        results[name] = result
        advance()

    with progress("fits", len(models), progressbar, done=len(results), keep=True) as advance:
        run([task_chain(name) for name in models if name not in results], pool)
    fits = {}
    for name in models:
        if isinstance(result := results[name], str):
            warn(f"{name} failed and is left out. {result}", FitWarning)
            continue
        fits[name] = result
        for message in unsaved[name] + verdict(result):
            warn(f"{name}: {message}", FitWarning)
    return fits


def _paths(folder: Path, names: list[str]) -> dict[str, Path]:
    if len({name.casefold() for name in names}) < len(names):
        raise ValueError("Names that differ only in case would share a file on some systems")
    return {name: folder / f"{quote(name, safe=' ')}.nc" for name in names}


def _built(job: Job) -> pm.Model:
    with GRAPHS:
        return job if isinstance(job, pm.Model) else job()


def _job(model: pm.Model, options: tuple[Any, ...], saved: str | None = None) -> str:
    spec = specification_of(model)
    with GRAPHS:
        return f"{model_hash(model, saved)} {spec and data_hash(spec.data)} {options}"


def _fit(
    job: Job,
    name: str,
    seed: int,
    options: tuple[int, int, str, int | None, float | None],
    cores: int | None,
) -> xr.DataTree:
    model = _built(job)
    settings = checked_settings(specification_of(model), *options, seed_for(seed, name), cores)
    identity = _job(model, options)
    idata = sample(model, settings)
    idata.attrs |= {"svzoo_job": identity, "svzoo_batch_seed": seed}
    return idata
