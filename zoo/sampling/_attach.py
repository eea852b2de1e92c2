"""`attach`: from another sampler's draws to a fit."""

import numpy as np
import pymc as pm
import xarray as xr
from joblib import cpu_count

from zoo._process import warn
from zoo._progress import progress, say
from zoo.backend import find_constants, find_observations, own_settings
from zoo.results import FitWarning, given_value
from zoo.sampling._compile import CompiledModel, prepare
from zoo.sampling._finishing import add_bridge, collect, finish
from zoo.sampling._fit import verdict
from zoo.sampling._sample import COMPILING

# Whether another sampler's draws are of this model's posterior.
#
# Under any smooth density, the slope g of its log has a mean of 0, and its covariance with the
# variable is -1. Draws made under another prior or likelihood break that balance. The mean of g
# times the spread is about how many standard deviations they lie from the posterior, and minus that
# covariance is about their variance over the posterior's.


_BATCHES = 20
_MAX_ERRORS = 8  # standard errors, with room for thousands of dates and for heavy tails
_MAX_IMBALANCE = 0.25


def check_balance(points: np.ndarray, slopes: np.ndarray, names: np.ndarray) -> list[str]:
    """A caution if the slopes at the points, as (chain, draw, position), do not balance."""
    points, slopes = (x.reshape(-1, len(names)) for x in (points, slopes))
    if len(points) < 10 * _BATCHES:
        return []
    of_centre = _clear_mean(slopes * points.std(axis=0))
    of_spread = _clear_mean(slopes * (points - points.mean(axis=0)) + 1)
    imbalance = np.maximum(of_centre, of_spread)
    caution = (
        f"The draws of {names[imbalance.argmax()]} do not look like this model's posterior. Check "
        "that they were sampled with the same priors and likelihood."
    )
    return [caution] * bool(imbalance.max() > _MAX_IMBALANCE)


def _clear_mean(series: np.ndarray) -> np.ndarray:
    """The size of each column's mean, or 0 if chance could explain it."""
    means = np.array([x.mean(axis=0) for x in np.array_split(series, _BATCHES)])
    size, error = np.abs(means.mean(axis=0)), means.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
    return np.where(size > _MAX_ERRORS * error, size, 0.0)


# `attach`: from another sampler's draws to a fit.


_OWN_GROUPS = (
    "posterior",
    "sample_stats",
    "log_likelihood",
    "log_prior",
    "bridge",
    "market",
    "terms",
    "series",
)


@own_settings
def attach(
    idata: xr.DataTree, model: pm.Model, *, random_seed: int = 0, progressbar: bool = True
) -> xr.DataTree:
    """Make draws from `pm.sample` into a fit, which every tool of the zoo then takes.

    Parameters
    ----------
    idata : xarray.DataTree
        It is left as it is.
    model : pymc.Model
        The model that was sampled: one of the zoo's, or your own. A nested model, such as that of
        one asset among several, gives a fit of its own path and data. That has no marginal
        likelihood, since the rest of the model has a share in the posterior.
    random_seed : int
        For the marginal likelihood's proposals.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    xarray.DataTree
        Like the result of `fit`.

    Warns
    -----
    FitWarning
        If `diagnose` finds a problem or has a caution.

    Examples
    --------
    >>> idata = zoo.attach(pm.sample(model=model), model)  # doctest: +SKIP
    """
    if not (
        isinstance(idata, xr.DataTree) and "posterior" in idata and isinstance(model, pm.Model)
    ):
        raise TypeError("attach needs a result of pm.sample, then its model: attach(idata, model)")
    _require_draws_of(idata, model.root)
    say(COMPILING, progressbar)
    posterior, cautions = idata["posterior"], list[str]()
    with progress("So far", None, progressbar):
        fit = _completed(idata, model.root, random_seed, not model.parent, cautions)
    for name, group in idata.children.items():
        if name not in (*_OWN_GROUPS, *fit.children):
            fit[name] = group.to_dataset()
    tune = int(posterior.attrs.get("tuning_steps", 0))
    seconds = float(posterior.attrs.get("sampling_time", np.nan))
    fit["posterior"].attrs |= {"sampling_time": seconds, "tuning_steps": tune}
    settings = {"sampler": "attached", "tune": tune, "random_seed": random_seed}
    settings |= {"draws": posterior.sizes["draw"], "chains": posterior.sizes["chain"]}
    whole, fit = fit, _without_prefix(fit, model) if model.name else fit
    finish(fit, model, settings, cautions, whole=whole)
    for message in verdict(fit):
        warn(message, FitWarning)
    return fit


def bridge_of(idata: xr.DataTree, model: pm.Model, seed: int) -> xr.Dataset:
    """What the marginal likelihood needs, for any draws of a model."""
    _require_draws_of(idata, model)
    if model.discrete_value_vars:
        raise ValueError("A marginal likelihood needs a model without discrete variables")
    fit = _completed(idata, model, seed, True, cautions := list[str]())
    if "bridge" not in fit:
        raise ValueError(" ".join(cautions))
    return fit["bridge"].to_dataset()


def _require_draws_of(idata: xr.DataTree, model: pm.Model) -> None:
    drawn = idata["posterior"].data_vars
    faults = [f"it has no draws of {rv.name}" for rv in model.free_RVs if rv.name not in drawn]
    faults += [
        f"it has draws of {x.name}, which the model fixes"
        for x in model.data_vars
        if x.name in drawn
    ]
    observed = find_observations(model)
    if "observed_data" in idata.children:
        extra = idata["observed_data"].data_vars.keys() ^ observed.keys()
        faults += [f"only one of them observes {name}" for name in extra]
    for name, value in (observed | find_constants(model)).items():
        seen = given_value(idata, name)
        if seen is not None and not np.array_equal(np.ravel(seen), np.ravel(value), equal_nan=True):
            faults.append(f"it was sampled with another {name}")
    if faults:
        raise ValueError(f"idata is not of this model: {faults[0]}")


def _completed(
    idata: xr.DataTree, model: pm.Model, seed: int, with_bridge: bool, cautions: list[str]
) -> xr.DataTree:
    """The draws with the groups that `fit` gives."""
    posterior = idata["posterior"].to_dataset().transpose("chain", "draw", ...)
    statistics = _statistics(idata)
    if model.discrete_value_vars:
        # Such a model has no gradient, and no bridge.
        drawn = {
            x.name: posterior[x.name].to_numpy()
            for x in model.unobserved_RVs
            if x.name in posterior
        }
        return collect(model, {"posterior": drawn}, statistics, cautions)
    prepare(model)
    compiled, cores = CompiledModel(model), cpu_count()
    points = compiled.points(posterior)
    logp, slopes, *records = compiled.at_each(points, cores)
    if not np.isfinite(logp).all():
        raise ValueError("idata is not of this model: the model gives some draws no probability")
    doubts = check_balance(points, slopes, compiled.owners) if compiled.has_gradient else []
    cautions += doubts
    fit = collect(model, compiled.groups(records), statistics, cautions, cores)
    if with_bridge:
        add_bridge(fit, model, compiled, points, logp, seed, cores, cautions, doubts)
    return fit


def _statistics(idata: xr.DataTree) -> xr.Dataset:
    """The sampler's numbers, with chains and draws counted from zero."""
    given = idata.children.get("sample_stats", xr.DataTree()).data_vars
    kept = {name: (x.dims, x.to_numpy()) for name, x in given.items() if x.dtype.kind in "biuf"}
    sizes = idata["posterior"].sizes
    return xr.Dataset(kept, {dim: np.arange(sizes[dim]) for dim in ("chain", "draw")})


def _without_prefix(fit: xr.DataTree, model: pm.Model) -> xr.DataTree:
    """A nested model's variables under their short names, beside the parameters of the rest."""
    prefix, groups = model.name_for(""), {}
    for name, group in fit.children.items():
        data = group.to_dataset()
        if name in ("observed_data", "log_likelihood"):
            data = data[[x for x in data.data_vars if str(x).startswith(prefix)]]
        own = {
            x: str(x).removeprefix(prefix)
            for x in {*data.variables, *data.dims}
            if str(x).startswith(prefix)
        }
        # The enclosing model may use the same names.
        aside = {x: f"outer::{x}" for x in own.values() if x in data.variables or x in data.dims}
        groups[name] = data.rename(aside).rename(own)
    return xr.DataTree.from_dict(groups)
