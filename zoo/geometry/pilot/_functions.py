"""What the pilot fit evaluates of a model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import clone_replace

from zoo.backend import Tensor, flatten, interpreted, rough_gradient
from zoo.geometry._transport import Transport


class Wanted(NamedTuple):
    """Tensors of a model."""

    inputs: list[Tensor]
    """The transformed variables to vary, with the paths last. Any others stay at their start."""
    paths: list[Tensor]
    values: list[list[Tensor]]
    """Each list is wanted as one vector."""
    transport: Transport | None = None
    """That of a user's parameters, whose inputs are then its normals."""


class Functions(NamedTuple):
    """Functions of the `Wanted` inputs."""

    density: Callable[..., list[np.ndarray]]
    """The log density, and its gradient in each input."""
    paths: Callable[..., list[np.ndarray]]
    values: Callable[..., list[np.ndarray]]


type Evaluator = Callable[[pm.Model, Wanted], Functions]


def interpret(model: pm.Model, wanted: Wanted) -> Functions:
    """The `Functions`, without compiling."""
    vectors = [flatten(each) for each in wanted.values]
    graphs = [model.logp(), *model.replace_rvs_by_values([*wanted.paths, *vectors])]
    if wanted.transport:
        graphs = wanted.transport.pull_back(model, graphs)
    if fixed := [x for x in model.value_vars if x not in wanted.inputs]:
        point = model.initial_point(0)
        graphs = clone_replace(graphs, {x: pt.constant(point[x.name]) for x in fixed})
    logp, *others = graphs
    slopes = rough_gradient(logp, wanted.inputs)
    return Functions(
        interpreted(wanted.inputs, [logp, *slopes]),
        interpreted(wanted.inputs, others[: len(wanted.paths)]),
        interpreted(wanted.inputs, others[len(wanted.paths) :]),
    )
