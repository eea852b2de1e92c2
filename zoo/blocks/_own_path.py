"""The public blocks for a variance path and its returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from zoo.backend import Tensor, at_start, carry_densities, own_settings
from zoo.blocks._checks import check_data, chosen_transition
from zoo.blocks._path import PathRV, add_path
from zoo.blocks._specification import Specification
from zoo.blocks._timeline import Timeline
from zoo.blocks._written_law import Terms, WrittenLaw
from zoo.data import MarketData
from zoo.equations import Values, constants
from zoo.equations.factors import elasticity
from zoo.equations.observations import Errors
from zoo.equations.steps import default_step
from zoo.geometry import OpenSmoother, hints_for_power
from zoo.geometry.pilot import Preparation, preparations_of
from zoo.ops import TensorLike, as_tensors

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
    by_step = [name for name, x in terms.items() if x.ndim]
    terms |= _numbers(start_mean=start[0], start_sd=start[1])
    law = WrittenLaw(formulas)
    usual = constants({name: x.mean() for name, x in _checked_values(terms, data).items()})
    power = elasticity(partial(law.diffusion, p=usual), "the model's initial values")
    law.default_transition = default_step(power)
    spec = Specification(
        law,
        hints_for_power(power),
        replace(data, quotes=data.quotes[:0], vix=data.vix[:0]),
        parameters=(),
        priors={},
        transition=chosen_transition(law, transition),
        errors=Errors(),
        dt=dt and float(dt),
        terms=terms,
    )

    earlier = [rv for rv in model.root.free_RVs if not isinstance(rv.owner.op, PathRV)]
    timeline, steps = Timeline(data, spec.steps), spec.make_transition()
    smoother = OpenSmoother(steps, spec.hints, timeline.rough, timeline.dt, terms, earlier)
    smoother.path = v = add_path(steps, timeline, smoother.inputs, smoother, by_step)
    v.owner.op.specification = spec
    shared = (each for each in preparations_of(model.root) if each.model is model.root)
    next(shared, Preparation(model.root)).take(smoother)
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
    spec, law = op.specification, op.specification.law
    terms = Terms(spec.terms)
    terms |= dict(zip(("mu", "rho"), as_tensors(mu=mu, rho=rho), strict=True))
    if df is not None:
        terms |= _numbers(return_df=df)
    if any(given := [x is not None for x in (jump_rate, jump_mean, jump_sd)]):
        if not all(given):
            raise ValueError("Jumps need all of jump_rate, jump_mean and jump_sd")
        terms |= _numbers(jump_mean=jump_mean, jump_sd=jump_sd)
        law = WrittenLaw(
            {**law.formulas, "jump_rate": terms.trace(jump_rate, "jump rate")}, law.pricer
        )
    of_steps = {name: x for name, x in terms.items() if name not in spec.error_terms}
    _checked_values(of_steps, spec.data, {v: op.timeline.rough.to_numpy()})
    spec = replace(spec, law=law, terms=terms)
    transition, p = spec.make_transition(), Values(**terms)
    observed = op.timeline.observe(transition, v, p)
    op.specification = spec
    op.guide.take_returns(observed, op.timeline.returns, transition, p)
    carry_densities(pm.modelcontext(None))
    return observed


def written_path(v: object) -> Any:
    """The Op of a result of `variance_path`."""
    op = v.owner.op if isinstance(v, TensorVariable) and v.owner else None
    if not (isinstance(op, PathRV) and isinstance(op.guide, OpenSmoother)):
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
