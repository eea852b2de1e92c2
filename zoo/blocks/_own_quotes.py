"""The public blocks for option quotes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from zoo.backend import Tensor, at_start, carry_densities, own_settings, sources_of
from zoo.blocks._checks import as_errors
from zoo.blocks._own_path import written_path
from zoo.blocks._parameters import dims_of, sized
from zoo.blocks._path import PathRV
from zoo.blocks._specification import Specification
from zoo.blocks._written_law import Terms, WrittenLaw
from zoo.data import DataError, MarketData, require_market
from zoo.equations import Parameter, Prior, Values, choose_priors, plain_prior, warn_of_large_parts
from zoo.equations.observations import (
    PRICE_FLOOR,
    Errors,
    Quotes,
    is_used,
    option_terms,
    parameters_of_quotes,
)
from zoo.geometry import Cut, OpenSmoother


@own_settings
def contracts(data: MarketData, v: Tensor) -> dict[str, Tensor]:
    """The arguments of a `zoo.ops` pricer that describe the quotes in `data`, by name.

    They are `forward`, `strike`, `maturity`, `discount` and `call`, and `v` on each quote's date.

    Parameters
    ----------
    v : tensor
        The variance on each date of `data`.

    Examples
    --------
    >>> terms = zoo.blocks.contracts(data, v)  # doctest: +SKIP
    >>> price = zoo.ops.heston(**terms, kappa=2, theta=0.04, sigma=sigma, rho=rho)  # doctest: +SKIP
    """
    _require_quotes(data)
    _path_under(v, data)
    model, date = pm.modelcontext(None), data.prices.index.get_indexer(data.quotes["date"])
    rows = [*option_terms(data.quotes), data.quotes["type"] == "call", date]
    # As data, so that other quotes reuse the compiled model.
    table = model.named_vars.get(model.name_for("contracts"))
    if table is None:
        table = pm.Data("contracts", np.array(rows, dtype=float))
    elif not np.array_equal(table.get_value(), rows):
        raise ValueError("This model has the contracts of other data. Give each a nested pm.Model.")
    terms = {name: table[i] for i, name in enumerate(("forward", "strike", "maturity", "discount"))}
    return terms | {"call": table[4] > 0, "v": pt.as_tensor(v)[table[5].astype("int64")]}


@own_settings
def quotes(
    data: MarketData, price: Tensor, errors: Errors | str = "vega", **parameters: Any
) -> Tensor:
    """Observe the option `quotes` in `data`, around a model's prices.

    Parameters
    ----------
    price : tensor
        The model's price of each row of ``data.quotes``. NaN makes a sampler reject the point.
    errors : {"vega", "log", "price", "surface"} or Errors
        The model of pricing errors.
    **parameters
        Those of the error model, such as `error_scale`: each a tensor, a number or a `Prior`. One
        that is left out gets its default prior.

    Examples
    --------
    >>> zoo.blocks.quotes(data, price, error_scale=pm.HalfNormal("noise", 0.02))  # doctest: +SKIP
    """
    _require_quotes(data)
    model, errors, price = pm.modelcontext(None).root, as_errors(errors), pt.as_tensor(price)
    path = _path_under(price, data)
    starts = {rv: rv.owner.op.timeline.rough.to_numpy() for rv in _paths_under(price)}
    if (shape := at_start(model, [price], starts)[0].shape) != (len(data.quotes),):
        raise ValueError(f"price has the shape {shape}, but there are {len(data.quotes)} quotes")

    records = parameters_of_quotes(errors, data)
    warn_of_large_parts(records)
    records = [x for x in records if is_used(x, data) or x.name in parameters]
    p = _error_parameters(records, parameters)
    cut = Cut.of(price, path, model.free_RVs, "price") if path is not None else None
    dt = data.dt.to_numpy() if path is None else path.owner.op.timeline.dt.get_value()
    observation = _Around(data, errors, dt, cut)
    observed = observation.observe_around(observation.usable(price), Values(**p))
    carry_densities(pm.modelcontext(None))
    if path is not None and cut:
        op = written_path(path)
        positive = [record.name for record in records if record.positive]
        op.guide.take_observation(observed, observation, Values(**p, **cut.parts), positive)
        if observed.name == path.name.removesuffix("v") + "quotes":
            op.specification = _with_quotes(op.specification, data, errors, p, price, path)
    return observed


class _Around(Quotes):
    """Quotes around a user's prices."""

    def __init__(self, data: MarketData, errors: Errors, dt: np.ndarray, cut: Any) -> None:
        super().__init__(data, errors, dt)
        self._cut = cut

    def usable(self, price: Tensor) -> Tensor:
        floor = PRICE_FLOOR * self.terms["discounted_forward"]
        return pt.switch(pt.isnan(price), np.inf, price + floor)

    def price(self, v: Tensor, p: Values) -> Tensor:
        return self.usable(self._cut(v, p))


def _require_quotes(data: MarketData) -> None:
    require_market(data)
    if data.quotes.empty:
        raise DataError("These data have no option quotes. Pass quotes= to zoo.read_market.")


def _paths_under(tensor: Tensor) -> list[Tensor]:
    sources = sources_of([pt.as_tensor(tensor)], pm.modelcontext(None).root.free_RVs)
    return [rv for rv in sources if isinstance(rv.owner.op, PathRV)]


def _path_under(tensor: Tensor, data: MarketData) -> Tensor | None:
    """The result of `variance_path` that a tensor rests on, if there is just one."""
    paths = _paths_under(tensor)
    if len(paths) != 1 or not isinstance(paths[0].owner.op.guide, OpenSmoother):
        return None
    if not paths[0].owner.op.timeline.rough.index.equals(data.prices.index):
        raise DataError("The variance path has other dates than these data. Use one MarketData.")
    return paths[0]


def _error_parameters(records: Sequence[Parameter], given: Mapping[str, Any]) -> dict[str, Tensor]:
    """Each as a tensor, which is a new random variable if it has only a prior."""
    tensors = {name: x for name, x in given.items() if isinstance(x, TensorVariable)}
    priors = choose_priors(
        records, {x: Prior("Normal") if x in tensors else given[x] for x in given}
    )
    p = {}
    for record in records:
        prior: Any = priors[record.name]
        if record.name in tensors:
            p[record.name] = _shaped(tensors[record.name], record)
        elif isinstance(prior, float | list):
            p[record.name] = pt.constant(prior, dtype="float64")
        elif plain := plain_prior(record, prior):
            law = sized(plain.truncated(record, Values()), record)
            p[record.name] = pm.modelcontext(None).register_rv(
                law, record.name, dims=dims_of(record)
            )
        else:
            p[record.name] = _shaped(prior.create_variable(record.name), record)
    return p


def _shaped(tensor: Tensor, record: Parameter) -> Tensor:
    if tensor.ndim and at_start(pm.modelcontext(None).root, [tensor])[0].shape != record.shape:
        each = f", or one for each of {record.labels[1]}" if record.labels else ""
        raise ValueError(f"{record.name} must be one number{each}")
    tensor = tensor.astype("float64")
    return pt.full(record.shape, tensor) if record.labels and not tensor.ndim else tensor


def _with_quotes(
    spec: Any, data: MarketData, errors: Errors, p: dict[str, Tensor], price: Tensor, path: Tensor
) -> Specification:
    """The path's specification, with what a fit needs to price and predict other options."""
    known = Terms(spec.terms) | p
    terms = Terms(known)
    law = WrittenLaw(spec.law.formulas, terms.pricer(price, path))
    return replace(
        spec,
        law=law,
        data=replace(spec.data, quotes=data.quotes),
        errors=errors,
        terms=terms if law.pricer else known,
        error_terms=tuple(p),
        price=price,
    )
