"""What a fit records of a model that a user wrote from the blocks."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from zoo.backend import Tensor, interpreted, sources_of
from zoo.blocks import PathRV, Specification
from zoo.equations import Prior, constants
from zoo.equations.factors import Unrecorded
from zoo.equations.observations import price_graph
from zoo.inference._record import given_value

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
