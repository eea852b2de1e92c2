"""From draws to a fit that records how it was made. Whatever fails here becomes a caution."""

import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_base import dict_to_dataset
from pymc.distributions import transforms
from scipy import optimize, special

from zoo.backend import (
    GRAPHS,
    coords_and_dims_for_inferencedata,
    depends_on,
    find_constants,
    find_observations,
)
from zoo.blocks import PathRV, Specification, specification_of
from zoo.equations.observations import SERIES, informative
from zoo.results import (
    Fit,
    check_adequacy,
    check_assumptions,
    describe,
    far_from_priors,
    is_parameter,
    prior_distances,
    record_settings,
    salvaging,
    to_dataset,
)
from zoo.sampling._compile import CompiledModel, prior_draws_of
from zoo.sampling._pieces import OF_ERRORS, leave_one_out_of
from zoo.sampling._written import Recorder

# Meng and Wong's bridge sampling. Its density ratios are taken while the compiled model is at hand.


_PROPOSALS = 2000
MIN_DRAWS = 20
MAX_SE = 0.25
"""Beyond it the bridge rests on a few draws, and its error is itself uncertain."""


def bridge_ratios(
    compiled: CompiledModel, points: np.ndarray, logp: np.ndarray, seed: int, cores: int
) -> xr.Dataset:
    """The log of the model's joint density over a normal one, at draws from each.

    The first half of each chain of `points` fits the normal, and the second is scored.
    """
    half = points.shape[1] // 2
    normal = _Normal(points[:, :half].reshape(-1, compiled.size), compiled.scalars)
    rng = np.random.default_rng([seed, 1])
    seeds = rng.integers(2**63, size=min(_PROPOSALS, points[:, half:, 0].size))

    def ratio(own_seed: int) -> float:
        point = normal.draw(np.random.default_rng(own_seed))
        return compiled.density(point)[0] - float(normal.logpdf(point))

    with ThreadPoolExecutor(cores) as pool:
        proposed = np.nan_to_num(list(pool.map(ratio, seeds)), nan=-np.inf, neginf=-np.inf)
    drawn = logp[:, half:] - [normal.logpdf(chain[half:]) for chain in points]
    return xr.Dataset(
        {"at_draws": (("run", "kept"), drawn), "at_proposals": ("proposal", proposed)}
    )


def bridge_estimate(ratios: xr.Dataset) -> tuple[float, float]:
    """The optimal bridge's estimate, and Fruhwirth-Schnatter's error for dependent draws."""
    drawn, proposed = ratios["at_draws"].to_numpy(), ratios["at_proposals"].to_numpy()
    if not (np.isfinite(drawn).all() and np.isfinite(proposed).any()):
        return np.nan, np.inf

    def size(series: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            ess = float(arviz_stats.ess(series, method="mean"))
        return min(ess, series.size) if ess > 0 else series.size

    tilt = np.log(size(drawn) / len(proposed))

    def terms(log_ml: float) -> tuple[np.ndarray, np.ndarray]:
        gap = tilt - log_ml
        return special.log_expit(-drawn - gap), special.log_expit(proposed + gap) - tilt

    def balance(log_ml: float) -> float:
        first, second = (special.logsumexp(x) - np.log(x.size) for x in terms(log_ml))
        return first - second

    known = np.r_[drawn.ravel(), proposed[np.isfinite(proposed)]]
    log_ml = optimize.brentq(balance, known.min() - 50, known.max() + 50, maxiter=2000)
    first, second = (np.exp(x - x.max()) for x in terms(log_ml))
    variance = first.var() / first.mean() ** 2 / size(first)
    variance += second.var() / second.mean() ** 2 / len(second)
    return float(log_ml), float(np.sqrt(variance + ratios.attrs.get("stand_in_se", 0.0) ** 2))


class _Normal:
    """A normal law with a full covariance for the first `dense` coordinates, and none for the rest.

    Those are mostly the path's, which are standard normal by design. With thousands of them the
    noise in their moments would add up, so these are shrunk by James and Stein's rule.
    """

    def __init__(self, sample: np.ndarray, dense: int) -> None:
        self.dense = dense = dense * (len(sample) > 10 * dense)
        self.mean, self.sd = sample.mean(axis=0), sample.std(axis=0) + 1e-12
        if sample.shape[1] > dense + 20:
            parts = np.array_split(sample[:, dense:], 2)
            self.mean[dense:] = _shrunk(*(x.mean(axis=0) for x in parts))
            self.sd[dense:] = np.exp(_shrunk(*(np.log(x.std(axis=0) + 1e-12) for x in parts)))
        scores = (sample[:, :dense] - self.mean[:dense]) / self.sd[:dense]
        self.root = np.linalg.cholesky(scores.T @ scores / len(sample) + 1e-9 * np.eye(dense))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        z = rng.normal(size=len(self.mean))
        z[: self.dense] = self.root @ z[: self.dense]
        return self.mean + self.sd * z

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        z = (x - self.mean) / self.sd
        z[..., : self.dense] = z[..., : self.dense] @ np.linalg.inv(self.root).T
        log_size = np.log(self.sd).sum() + np.log(np.diag(self.root)).sum()
        return -(z**2 + np.log(2 * np.pi)).sum(axis=-1) / 2 - log_size


def _shrunk(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of two independent estimates, shrunk where it is within their noise."""
    both, noise = (first + second) / 2, np.var(first - second) / 4
    spread = both - both.mean()
    signal = np.maximum(max(spread.var() - noise, 0), spread**2 - 9 * noise)
    return both.mean() + spread * signal / (signal + noise + 1e-300)


type Groups = dict[str, dict[str, np.ndarray]]

_PRIOR_DRAWS = 1000


def finish(
    idata: xr.DataTree,
    model: pm.Model,
    settings: dict[str, Any],
    cautions: list[str],
    *,
    brief: bool = False,
    whole: xr.DataTree | None = None,
) -> None:
    """Record the settings and the model, and check its assumptions.

    A model with a name is recorded if `idata` has its variables under their short names. `whole`
    then has them under their full ones.
    """
    with salvaging("recording the settings", cautions):
        record_settings(idata, settings)
    if not (brief or model.name or "prior" in idata.children):
        with salvaging("drawing from the prior", cautions), GRAPHS:
            if drawn := _prior_draws(idata, model):
                cautions += far_from_priors(idata, drawn)
                like = idata["posterior"].to_dataset()[list(drawn)]
                # In the posterior's shape, so that any choice of chains or draws serves both.
                repeated = {name: np.resize(x, like[name].shape) for name, x in drawn.items()}
                idata["prior"] = like.copy(data=repeated).drop_attrs()
    if (whole is not None or not model.name) and (spec := specification_of(model)):
        with salvaging("recording the model and checking it", cautions):
            _record_and_check(idata, whole or idata, model, spec, cautions, brief)
    idata.attrs["svzoo_cautions"] = json.dumps(cautions)


def _prior_draws(idata: xr.DataTree, model: pm.Model) -> dict[str, np.ndarray]:
    """Those of the parameters, unless a potential takes part in their prior or that is improper."""
    paths = [rv for rv in model.free_RVs if isinstance(rv.owner.op, PathRV)]
    if _unnormalised(model) or not all(depends_on(x, paths) for x in model.potentials):
        return {}
    names = [str(name) for name, x in idata["posterior"].dataset.items() if is_parameter(x)]
    return prior_draws_of(model, _PRIOR_DRAWS, names)


def _record_and_check(
    idata: xr.DataTree,
    whole: xr.DataTree,
    model: pm.Model,
    spec: Specification,
    cautions: list[str],
    brief: bool,
) -> None:
    if not _holds(idata, spec):
        cautions.append(
            "The model's data were replaced after it was built, or it does not observe the "
            "returns, so this fit cannot carry them for plots and reports. For new data, build a "
            "new model."
        )
        return
    if "v" not in idata["posterior"]:
        cautions.append(
            "The path v is observed, so svzoo's plots and forecasts cannot use this fit."
        )
        return
    with GRAPHS:
        description = describe(idata, model, spec)
        idata["market"] = to_dataset(spec.data)
        Recorder(idata, whole, model, spec).record(description)
        idata.attrs["svzoo_model"] = json.dumps(description)
        fit = Fit(idata)
        (measures, found), adequacy = check_assumptions(fit), check_adequacy(fit)
        cautions += found + adequacy.cautions
        idata.attrs["svzoo_measures"] = json.dumps(measures | adequacy.measures)
        idata.attrs["svzoo_expected"] = json.dumps(adequacy.expected)
        distances = {} if brief else prior_distances(idata, spec)
        idata.attrs["svzoo_prior_distances"] = json.dumps(distances)


def add_bridge(
    idata: xr.DataTree,
    model: pm.Model,
    compiled: CompiledModel,
    points: np.ndarray,
    logp: np.ndarray,
    seed: int,
    cores: int,
    cautions: list[str],
    doubts: Sequence[str] = (),
) -> None:
    """Add what the marginal likelihood needs, if there are enough draws, and any doubts of it."""
    if points.shape[1] >= MIN_DRAWS:
        with salvaging("preparing the marginal likelihood", cautions):
            ratios = bridge_ratios(compiled, points, logp, seed, cores)
            note = " ".join([*doubts, *_unnormalised(model)])
            idata["bridge"] = ratios.assign_attrs(potentials=len(model.potentials), doubts=note)


def _unnormalised(model: pm.Model) -> list[str]:
    """A sentence on the first prior that does not integrate to 1, if there is one."""
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        parts = vars(transform).get("transform_list", [transform]) if transform else []
        is_ordered = any(isinstance(x, type(transforms.ordered)) for x in parts)
        if is_ordered or isinstance(rv.owner.op, pm.Flat | pm.HalfFlat):
            return [f"The prior of {rv.name} does not integrate to 1."]
    return []


def _holds(idata: xr.DataTree, spec: Specification) -> bool:
    """Whether the fit saw the data that the model was built from."""
    built = {
        "returns": spec.data.returns[informative(spec.data)],
        "quotes": spec.data.quotes["price"],
        **{each.name: each.values(spec.data) for each in SERIES},
    }
    observed = dict(idata.children.get("observed_data", xr.DataTree()).dataset.items())
    # A model written from the blocks may observe a series or quotes in a way of its own.
    checked = [name for name, x in built.items() if len(x) or not spec.terms]
    return all(np.array_equal(observed.get(name, []), built[name]) for name in checked)


def collect(
    model: pm.Model, drawn: Groups, statistics: xr.Dataset, cautions: list[str], cores: int = 1
) -> xr.DataTree:
    """The draws as ArviZ's groups, with the model's data. Their arrays are taken over."""
    for name, parameters in drawn.pop(OF_ERRORS, {}).items():
        scores = drawn["log_likelihood"].pop(name)
        with salvaging("finding each quote's density given the others", cautions):
            rows = [x.reshape(-1, x.shape[-1]) for x in (scores, parameters)]
            leave_one_out_of(model[name])(*rows, cores)
            drawn["log_likelihood"][name] = rows[0].reshape(scores.shape)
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
