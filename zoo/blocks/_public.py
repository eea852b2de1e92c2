"""The public blocks: a variance path, its returns, and option quotes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from zoo.backend import Tensor, at_start, carry_densities, own_settings, sources_of
from zoo.blocks._builder import dims_of, sized
from zoo.blocks._path import PathRV, Timeline, add_path, add_returns
from zoo.blocks._specification import Specification, as_errors, check_data, chosen_transition
from zoo.blocks._written import Terms, WrittenDynamics
from zoo.data import DataError, MarketData, require_market
from zoo.equations import (
    Parameter,
    Prior,
    Values,
    choose_priors,
    constants,
    plain_prior,
    warn_of_large_parts,
)
from zoo.equations.dynamics import elasticity
from zoo.equations.observations import (
    PRICE_FLOOR,
    Errors,
    Quotes,
    each_series,
    model_of,
    option_terms,
)
from zoo.equations.transitions import default_step
from zoo.ops import TensorLike, as_tensors
from zoo.transport import Cut, Geometry, Preparation, preparations_of

# The public blocks for a variance path and its returns.


type Coefficient = Callable[[Tensor], TensorLike] | TensorLike


@own_settings
def variance_path(
    data: MarketData,
    drift: Coefficient,
    diffusion: Coefficient,
    *,
    start: tuple[TensorLike, TensorLike] = (-3.5, 1.5),
    transition: str | None = None,
    dt: float | None = None,
) -> Tensor:
    """Add the variance `v` on each date of `data`, where ``dv = drift dt + diffusion dW``.

    The sampler sees the path through a smoother, which learns from everything that the model goes
    on to observe of it. Define the model's parameters first, so that it can follow them.

    Parameters
    ----------
    drift, diffusion : callable
        Functions of the variance, annual and decimal. They may use any of the model's tensors:
        single numbers, or vectors with a value for each step. On the variance itself they may use
        arithmetic and the element-wise functions of `pm.math`.
    start : (tensor, tensor)
        The mean and standard deviation of the normal law of log v on the first date.
    transition, dt
        As for `zoo.stochastic_volatility`.

    Examples
    --------
    >>> with pm.Model():  # doctest: +SKIP
    ...     kappa = pm.LogNormal("kappa", 1.4, 1)
    ...     v = zoo.blocks.variance_path(data, lambda v: kappa * (0.04 - v), lambda v: 2.5 * v)
    """
    model = pm.modelcontext(None)
    check_data(data, dt)
    if model.name_for("v") in model.named_vars:
        raise ValueError(
            "This model already has a variable v. Give each path a model of its own inside it, as "
            "in `with pm.Model(name='second'):`."
        )
    if not (isinstance(start, Sequence) and len(start) == 2):
        raise ValueError("start must be the mean and standard deviation of log v, as in (-3.5, 1)")
    terms = Terms()
    formulas = {
        "drift": terms.trace(drift, "drift"),
        "diffusion": terms.trace(diffusion, "diffusion"),
    }
    terms |= _numbers(start_mean=start[0], start_sd=start[1])
    dynamics = WrittenDynamics(formulas)
    usual = constants({name: x.mean() for name, x in _checked_values(terms, data).items()})
    power = elasticity(partial(dynamics.diffusion, p=usual), "the model's initial values")
    dynamics.default_transition = default_step(power)
    spec = Specification(
        dynamics,
        Geometry.for_power(power),
        replace(data, quotes=data.quotes[:0], **each_series(lambda x: x.values(data)[:0])),
        parameters=(),
        priors={},
        transition=chosen_transition(dynamics, transition),
        errors=Errors(),
        dt=dt and float(dt),
        terms=terms,
    )

    earlier = [rv for rv in model.root.free_RVs if not isinstance(rv.owner.op, PathRV)]
    v = add_path(spec, Timeline(data, spec.steps), terms, earlier)
    shared = (each for each in preparations_of(model.root) if each.model is model.root)
    next(shared, Preparation(model.root)).take(v.owner.op.transform)
    return v


@own_settings
def returns(
    v: Tensor,
    mu: TensorLike,
    rho: TensorLike,
    *,
    df: TensorLike | None = None,
    jump_rate: Coefficient | None = None,
    jump_mean: TensorLike | None = None,
    jump_sd: TensorLike | None = None,
) -> Tensor:
    """Observe the log `returns` of the path's data, given the path.

    Parameters
    ----------
    v : tensor
        From `variance_path`.
    mu, rho : tensor
        The price's expected annual growth, and the correlation of its shocks with the variance's.
        Each is one number, or a vector with a value for each step.
    df : tensor, optional
        Makes the returns Student-t, with these degrees of freedom, over 2.
    jump_rate, jump_mean, jump_sd : optional
        Add normal jumps to the log price. The rate is in jumps a year, and may be a function of
        the variance.

    Examples
    --------
    >>> zoo.blocks.returns(v, mu=0.05, rho=pm.Uniform("rho", -1, 1))  # doctest: +SKIP
    """
    op = written_path(v)
    spec, dynamics = op.specification, op.specification.dynamics
    terms = Terms(spec.terms)
    terms |= dict(zip(("mu", "rho"), as_tensors(mu=mu, rho=rho), strict=True))
    if df is not None:
        terms |= _numbers(return_df=df)
    if any(given := [x is not None for x in (jump_rate, jump_mean, jump_sd)]):
        if not all(given):
            raise ValueError("Jumps need all of jump_rate, jump_mean and jump_sd")
        terms |= _numbers(jump_mean=jump_mean, jump_sd=jump_sd)
        dynamics = WrittenDynamics(
            {**dynamics.formulas, "jump_rate": terms.trace(jump_rate, "jump rate")}, dynamics.pricer
        )
    of_steps = {name: x for name, x in terms.items() if name not in spec.error_terms}
    _checked_values(of_steps, spec.data, {v: op.timeline.rough.to_numpy()})
    observed = add_returns(
        replace(spec, dynamics=dynamics, terms=terms), op.timeline, v, Values(**terms)
    )
    carry_densities(pm.modelcontext(None))
    return observed


def written_path(v: object) -> Any:
    """The Op of a result of `variance_path`."""
    op = v.owner.op if isinstance(v, TensorVariable) and v.owner else None
    if not (isinstance(op, PathRV) and op.specification.terms):
        raise TypeError("v must be a result of zoo.blocks.variance_path, as it was returned")
    return op


def _numbers(**given: Any) -> dict[str, Tensor]:
    tensors = dict(zip(given, as_tensors(**given), strict=True))
    if vectors := [name for name, x in tensors.items() if x.ndim]:
        raise ValueError(f"{vectors[0]} must be one number")
    return tensors


def _checked_values(
    terms: Mapping[str, Tensor], data: MarketData, given: Mapping[Tensor, np.ndarray] | None = None
) -> dict[str, np.ndarray]:
    """The terms at the model's start. Each must be one number, or one for each step."""
    values = at_start(pm.modelcontext(None).root, list(terms.values()), given)
    steps = len(data.prices) - 1
    for (name, tensor), value in zip(terms.items(), values, strict=True):
        if value.shape not in ((), (steps,)):
            label = "A tensor in the law" if name.startswith("term") else name
            raise ValueError(
                f"{tensor.name or label} has the shape {value.shape}. It must be one number, or a "
                f"vector with a value for each of the {steps} steps between the dates."
            )
    return dict(zip(terms, values, strict=True))


# The public blocks for option quotes.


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
    data: MarketData, price: Tensor, errors: Errors | str | None = None, **parameters: Any
) -> Tensor:
    """Observe the option `quotes` in `data`, around a model's prices.

    Parameters
    ----------
    price : tensor
        The model's price of each row of ``data.quotes``. NaN makes a sampler reject the point.
    errors : {"surface", "vega", "log", "price"} or Errors, optional
        The model of pricing errors, with the default of `zoo.heston`.
    **parameters
        Those of the error model, such as `error_scale`: each a tensor, a number or a `Prior`. One
        that is left out gets its default prior.

    Examples
    --------
    >>> zoo.blocks.quotes(data, price, error_scale=pm.HalfNormal("noise", 0.02))  # doctest: +SKIP
    """
    _require_quotes(data)
    model, errors, price = pm.modelcontext(None).root, as_errors(errors, data), pt.as_tensor(price)
    path = _path_under(price, data)
    starts = {rv: rv.owner.op.timeline.rough.to_numpy() for rv in _paths_under(price)}
    if (shape := at_start(model, [price], starts)[0].shape) != (len(data.quotes),):
        raise ValueError(f"price has the shape {shape}, but there are {len(data.quotes)} quotes")

    records = model_of(errors).parameters(errors, data)
    warn_of_large_parts(records)
    records = [x for x in records if model_of(errors).is_used(x, data) or x.name in parameters]
    p = _error_parameters(records, parameters)
    cut = Cut.of(price, path, model.free_RVs, "price") if path is not None else None
    dt = data.dt.to_numpy() if path is None else path.owner.op.timeline.dt.get_value()
    observation = _Around(data, errors, dt, cut)
    observed = observation.observe_around(observation.usable(price), Values(**p))
    carry_densities(pm.modelcontext(None))
    if path is not None and cut:
        op = written_path(path)
        positive = [record.name for record in records if record.positive]
        op.transform.take_observation(observed, observation, Values(**p, **cut.parts), positive)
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
    if len(paths) != 1 or not paths[0].owner.op.specification.terms:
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
            distribution = sized(plain.truncated(record, Values()), record)
            p[record.name] = pm.modelcontext(None).register_rv(
                distribution, record.name, dims=dims_of(record)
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
    pricer = terms.pricer(price, path)
    if any(x.ndim for name, x in terms.items() if name not in known):
        pricer = None  # until the fit has found which parameter belongs to which date
    dynamics = WrittenDynamics(spec.dynamics.formulas, pricer)
    return replace(
        spec,
        dynamics=dynamics,
        data=replace(spec.data, quotes=data.quotes),
        errors=errors,
        terms=terms if dynamics.pricer else known,
        error_terms=tuple(p),
        price=price,
    )
