"""From draws to a fit that records how it was made. Whatever fails here becomes a caution."""

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from arviz_base import dict_to_dataset
from pymc.distributions import transforms
from pytensor.graph.traversal import ancestors

from zoo.backend import (
    GRAPHS,
    Tensor,
    coords_and_dims_for_inferencedata,
    find_constants,
    find_observations,
    interpreted,
    sources_of,
)
from zoo.blocks import PathRV, Specification, specification_of
from zoo.equations import Prior, constants
from zoo.equations.dynamics import Unrecorded
from zoo.equations.observations import SERIES, informative, price_graph
from zoo.results import (
    Fit,
    check_adequacy,
    check_assumptions,
    describe,
    given_value,
    prior_distances,
    record_settings,
    salvaging,
    to_dataset,
)
from zoo.sampling._compile import CompiledModel

# What a fit records of a model that a user wrote from the blocks.


_SAME_PRICE = 1e-6  # of the forward


def written_parts(
    idata: xr.DataTree, model: pm.Model, spec: Specification
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The draws of the model's terms, and what to add to its description."""
    kept = {name: x for name, x in spec.terms.items() if not x.ndim or name in spec.error_terms}
    sizes = [idata["posterior"].sizes[dim] for dim in ("chain", "draw")]
    at_draw = _at_draws(idata, list(kept.values()))
    rows = [at_draw(index) for index in np.ndindex(*sizes)]
    terms = xr.Dataset(coords={dim: idata["posterior"][dim] for dim in ("chain", "draw")})
    for name, column in zip(kept, zip(*rows, strict=True), strict=True):
        values = np.reshape(column, (*sizes, *column[0].shape)).astype(float)
        terms[name] = ("chain", "draw", f"{name}_element")[: values.ndim], values

    priors = {model.name_of(rv.name): _prior(rv, model.root) for rv in _scalars(model.root)}
    described = {
        "terms": list(kept),
        "priors": priors,
        "meanings": dict.fromkeys(priors, ""),
        "domains": {name: ["-inf", "inf"] for name in priors},
        "potentials": [potential.name for potential in model.root.potentials],
    }
    if "mu" not in spec.terms:
        described["without_steps"] = "its returns do not come from zoo.blocks.returns"
    elif len(kept) < len(spec.terms):
        described["without_steps"] = "some of its parameters change from date to date"
    if not _prices_agree(idata, model, spec, kept):
        described["law"] = spec.law.record() | {"pricer": None}
    return terms, described


def _at_draws(idata: xr.DataTree, tensors: list[Tensor]) -> Callable[..., list[np.ndarray]]:
    """From a chain and draw to the tensors' values.

    Variables are found by name, since the model may be a copy, such as `pm.do` makes.
    """
    posterior = idata["posterior"]

    def is_known(x: Tensor) -> bool:
        return bool(x.name) and (x.name in posterior or given_value(idata, x.name) is not None)

    inputs = sources_of(tensors, {x for x in ancestors(tensors) if is_known(x)})
    drawn = {x: posterior[x.name].to_numpy() for x in inputs if x.name in posterior}
    given = {x: np.asarray(given_value(idata, x.name)) for x in inputs if x not in drawn}
    given = {x: value.reshape(-1) if x.ndim == 1 else value for x, value in given.items()}
    function = interpreted([*drawn, *given], tensors)
    return lambda index: function(*(x[index] for x in drawn.values()), *given.values())


def _prices_agree(
    idata: xr.DataTree, model: pm.Model, spec: Specification, terms: Mapping[str, Tensor]
) -> bool:
    """Whether the recorded pricer gives the model's own prices, at the first and last draws."""
    if spec.price is None:
        return True
    quotes = spec.data.quotes
    at_draw = _at_draws(idata, [spec.price, model[model.name_for("v")], *terms.values()])
    price = price_graph(
        spec.law, spec.data, quotes, spec.data.prices.index.get_indexer(quotes["date"])
    )
    for index in ((0, 0), (-1, -1)):
        own, v, *values = at_draw(index)
        try:
            graph = price(pt.constant(v), constants(dict(zip(terms, values, strict=True))))
        except Unrecorded:
            return False
        if not (
            np.abs(interpreted([], [graph])()[0] - own) < _SAME_PRICE * quotes["forward"]
        ).all():
            return False
    return True


def _scalars(model: pm.Model) -> list[Tensor]:
    return [rv for rv in model.free_RVs if not rv.ndim]


def _prior(rv: Tensor, model: pm.Model) -> dict[str, Any]:
    """A variable's prior as a `Prior` where it is one, and the other priors that it is tied to."""
    others = [x for x in model.free_RVs if x is not rv and not isinstance(x.owner.op, PathRV)]
    parents = sources_of(rv.owner.inputs, others)
    children = [x for x in others if rv in sources_of(x.owner.inputs, [*others, rv])]
    text = {"description": pm.printing.str_for_dist(rv).partition(" ~ ")[2]}
    if parents or children:
        return text | {"given": [*parents, *children][0].name}
    with suppress(AttributeError, TypeError, ValueError):
        return _named_prior(rv) or text
    return text


def _named_prior(rv: Tensor) -> dict[str, Any] | None:
    """The distribution's name and arguments, if those give its density back."""
    name = type(rv.owner.op).__name__.removesuffix("RV")
    values = interpreted([], list(rv.owner.op.dist_params(rv.owner)))()
    names = inspect.signature(getattr(pm, name).dist).parameters
    prior = Prior(name, squared=False, **dict(zip(names, map(float, values), strict=False)))
    rebuilt = getattr(pm, name).dist(**prior.arguments)
    points = pm.draw(rebuilt, 5, random_seed=0, mode="FAST_COMPILE")
    found, expected = interpreted([], [pm.logp(x, points) for x in (rebuilt, rv)])()
    same = np.allclose(found, expected, rtol=1e-9)
    return {"distribution": name, "arguments": prior.arguments} if same else None


# The density ratios that bridge sampling needs, taken while the compiled model is at hand.


_PROPOSALS = 2000
MIN_DRAWS = 20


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


# From draws to a fit that records how it was made. Whatever fails here becomes a caution.


type Groups = dict[str, dict[str, np.ndarray]]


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
    if (whole is not None or not model.name) and (spec := specification_of(model)):
        with salvaging("recording the model and checking it", cautions):
            _record_and_check(idata, whole or idata, model, spec, cautions, brief)
    idata.attrs["svzoo_cautions"] = json.dumps(cautions)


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
        if spec.terms:
            idata["terms"], written = written_parts(whole, model, spec)
            description |= written
        idata["market"] = to_dataset(spec.data)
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
    model: pm.Model, drawn: Groups, statistics: xr.Dataset, cautions: list[str]
) -> xr.DataTree:
    """The draws as ArviZ's groups, with the model's data."""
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
