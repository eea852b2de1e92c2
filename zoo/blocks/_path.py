"""The latent variance path as a random variable."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import FittedTransformRV, Tensor, add_dimension, log_densities
from zoo.blocks._specification import Specification
from zoo.data import MarketData
from zoo.equations import Values
from zoo.equations.observations import informative
from zoo.equations.transitions import Kept, Transition
from zoo.transport import Coordinate, rough_path, smoother_for

# A model's dates, steps and returns.


class Timeline:
    """Making one adds its dimensions and data to the current model.

    Attributes
    ----------
    dates
        The name of the dates' dimension.
    dt
        The years in each step.
    returns
        Of each step, with NaN for a stale one.
    rough
        A first guess at each date's variance.
    """

    def __init__(self, data: MarketData, steps: pd.Series) -> None:
        known = informative(data)
        self.returns, self.rough = data.returns.where(known), rough_path(data, steps)
        self.dates = add_dimension("date", data.prices.index)
        self.dt = pm.Data("dt", steps.to_numpy(), dims=add_dimension("step", known.index))
        self._dim = add_dimension("return_date", known.index[known])
        self._observed = pm.Data("log_return", data.returns[known].to_numpy(), dims=self._dim)
        self._kept: Kept = slice(None)
        if not known.all():
            self._kept = pm.Data("return_step", np.flatnonzero(known), dims=self._dim)

    def observe(self, transition: Transition, v: Tensor, p: Values) -> Tensor:
        """Add the returns, given the path, to the current model."""
        distribution, model = transition.returns(v, self.dt, p, self._kept), pm.modelcontext(None)
        return model.register_rv(
            distribution, "returns", observed=self._observed, dims=(self._dim,)
        )


# The latent variance path as a random variable.


class PathRV(FittedTransformRV):
    """The path's prior. Its inputs are a generator, the time steps, and the parameters `names`."""

    default_output = 1
    _print_name = ("VariancePath", r"\operatorname{VariancePath}")
    transition: Transition
    timeline: Timeline
    names: list[str]
    specification: Specification

    def update(self, node: Any) -> dict[Tensor, Tensor]:
        return {node.inputs[0]: node.outputs[0]}

    def unpack(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Values]:
        """The time steps and the parameters among the inputs."""
        _, dt, *parameters = inputs
        return dt, Values(**dict(zip(self.names, parameters, strict=True)))


def path_terms(transition: Transition, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
    """The log densities of a path's first value and of its steps."""
    first = pm.logp(pm.LogNormal.dist(*transition.dynamics.start(p)), v[0])
    return first, transition.step_logp(v, dt, p)


@log_densities.register(PathRV)
def _path_logp(op: PathRV, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    first, steps = path_terms(op.transition, values[0], *op.unpack(inputs))
    logp = first.sum() + steps.sum()
    return pt.switch(pt.isfinite(logp), logp, -np.inf)


def add_path(
    spec: Specification,
    timeline: Timeline,
    terms: Mapping[str, Tensor],
    earlier: Sequence[Tensor] = (),
    coordinates: Sequence[Coordinate] = (),
) -> Tensor:
    """Add the path to the current model. The last three arguments are its smoother's."""
    transition, dynamics = spec.make_transition(), spec.dynamics
    known = spec.geometry, timeline.rough, timeline.dt, terms, earlier, coordinates
    smoother = smoother_for(transition)(transition, *known)
    names, by_step = list(vars(smoother.inputs)), [x for x, y in spec.terms.items() if y.ndim]
    inputs = [pt.random.shared_rng(seed=None), timeline.dt, *vars(smoother.inputs).values()]
    inner = rng, dt, *parameters = [x.type() for x in inputs]
    p = Values(**dict(zip(names, parameters, strict=True)))
    rng, first = pt.random.lognormal(*dynamics.start(p), rng=rng, return_next_rng=True)
    rng, rest = transition.simulate_path(rng, first, dt, p, by_step)
    path = pt.concatenate([first[None], rest])
    op = PathRV(inputs=inner, outputs=[rng, path], ndim_supp=path.ndim)
    op.transition, op.timeline, op.names = transition, timeline, names
    op.transform, op.specification = smoother, spec
    dims = (
        timeline.dates,
        *([add_dimension("factor", dynamics.factors)] if dynamics.factors else []),
    )
    smoother.path = pm.modelcontext(None).register_rv(
        op(*inputs), dynamics.path_name, dims=dims, default_transform=smoother
    )
    if dynamics.factors:
        pm.Deterministic("v", dynamics.total(smoother.path), dims=timeline.dates)
    return smoother.path


def add_returns(spec: Specification, timeline: Timeline, v: Tensor, p: Values) -> Tensor:
    """Add the returns to the current model, and tell the smoother of any path."""
    transition = spec.make_transition()
    observed = timeline.observe(transition, v, p)
    (v if spec.dynamics.moves else observed).owner.op.specification = spec
    if spec.dynamics.moves:
        v.owner.op.transform.take_returns(observed, timeline.returns, transition, p)
    return observed
