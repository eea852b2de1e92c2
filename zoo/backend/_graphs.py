"""Taking apart the graphs that users build."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob import conditional_logp
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from zoo.backend._evaluate import Tensor, interpreted
from zoo.backend._internals import DimShuffle, compile_graph, make_initial_point_expression


def depends_on(tensor: Tensor, others: Collection[Tensor]) -> bool:
    """Whether the tensor is, or is computed from, one of the others."""
    return any(x in others for x in ancestors([tensor]))


def sources_of(tensors: Sequence[Tensor], among: Collection[Tensor]) -> list[Tensor]:
    """Those `among` some variables that the tensors use directly, and not through one another."""
    return [x for x in ancestors(tensors, among) if x in among]


def inputs_beside(tensor: Tensor, path: Tensor, random: Collection[Tensor]) -> list[Tensor]:
    """The largest parts of a graph that depend on `random` variables, but not on the path."""
    moved, drawn, found = {path}, set(random), list[Tensor]()
    for node in toposort([tensor], [path, *random]):
        is_drawn = any(x in drawn for x in node.inputs)
        # What is not a tensor, such as a slice or a check's condition, cannot stand as an input.
        is_inner = is_drawn and not isinstance(node.outputs[0], TensorVariable)
        if is_inner or any(x in moved for x in node.inputs):
            moved.update(node.outputs)
            found += [x for x in node.inputs if x in drawn and x not in moved]
        elif is_drawn:
            drawn.update(node.outputs)
    return list(dict.fromkeys(found))


def unbroadcast(tensor: Tensor) -> Tensor:
    """The scalar itself, if the tensor is only a scalar that was given axes to broadcast."""
    node = tensor.owner
    expands = node and isinstance(node.op, DimShuffle) and not node.inputs[0].ndim
    return node.inputs[0] if expands else tensor


def at_start(
    model: pm.Model, tensors: Sequence[Tensor], given: Mapping[Tensor, np.ndarray] | None = None
) -> list[np.ndarray]:
    """Tensors at the model's initial values, or at those `given` for some variables."""
    given = given or {}
    used = set(ancestors(tensors, given))
    free = [rv for rv in model.free_RVs if rv in used]
    initial = make_initial_point_expression(
        free_rvs=free,
        rvs_to_transforms={rv: model.rvs_to_transforms[rv] for rv in free if rv not in given},
        initval_strategies={**model.rvs_to_initial_values, **given},
    )
    values = compile_graph([], initial, random_seed=0, mode="FAST_COMPILE")()
    return interpreted(free, tensors)(*values)


def log_terms(model: pm.Model, inputs: Mapping[Tensor, Tensor]) -> dict[str, Tensor]:
    """The pointwise log density of each variable and potential, at `inputs` for the free ones."""
    values = {**inputs, **{rv: model.rvs_to_values[rv] for rv in model.observed_RVs}}
    terms = conditional_logp(values, warn_rvs=False)
    named = {rv.name: terms[value] for rv, value in values.items()}
    return named | {x.name: _at(x, values) for x in model.potentials}


def _at(tensor: Tensor, values: Mapping[Tensor, Tensor]) -> Tensor:
    return clone_replace(tensor, {rv: values[rv] for rv in sources_of([tensor], values)})


def add_dimension(name: str, labels: Any) -> str:
    """Add a dimension to the current model, with a nested model's prefix, and return its name."""
    model = pm.modelcontext(None)
    model.add_coord(name := model.name_for(name), labels)
    return name
