"""The latent variance path as a random variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import GuidedRV, Tensor, add_dimension, log_densities
from zoo.blocks._specification import Specification
from zoo.blocks._timeline import Timeline
from zoo.equations import Values
from zoo.equations.steps import Transition
from zoo.geometry import BaseSmoother


class PathRV(GuidedRV):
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
    first = pm.logp(pm.LogNormal.dist(*transition.law.start(p)), v[0])
    return first, transition.step_logp(v, dt, p)


@log_densities.register(PathRV)
def _path_logp(op: PathRV, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    first, steps = path_terms(op.transition, values[0], *op.unpack(inputs))
    logp = first.sum() + steps.sum()
    return pt.switch(pt.isfinite(logp), logp, -np.inf)


def add_path(
    transition: Transition,
    timeline: Timeline,
    p: Values,
    smoother: BaseSmoother,
    by_step: Sequence[str] = (),
) -> Tensor:
    """Add the path to the current model. The parameters `by_step` have a value for each."""
    inputs = [pt.random.shared_rng(seed=None), timeline.dt, *vars(p).values()]
    inner = rng, dt, *parameters = [x.type() for x in inputs]
    values = Values(**dict(zip(vars(p), parameters, strict=True)))
    rng, first = pt.random.lognormal(*transition.law.start(values), rng=rng, return_next_rng=True)
    rng, rest = transition.simulate_path(rng, first, dt, values, by_step)
    path = pt.concatenate([first[None], rest])
    op = PathRV(inputs=inner, outputs=[rng, path], ndim_supp=path.ndim)
    op.transition, op.timeline, op.names, op.guide = transition, timeline, list(vars(p)), smoother
    law, dims = transition.law, [timeline.dates]
    if law.factors:
        dims.append(add_dimension("factor", law.factors))
    return pm.modelcontext(None).register_rv(
        op(*inputs), law.path_name, dims=tuple(dims), default_transform=smoother
    )
