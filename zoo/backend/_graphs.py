"""Taking apart the graphs that users build."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob import conditional_logp
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph import Apply, FunctionGraph, Op, clone_replace, graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from zoo.backend._evaluate import Tensor, interpreted
from zoo.backend._internals import (
    KEEPING_VALUES,
    Cast,
    DimShuffle,
    FromFunctionOp,
    Identity,
    Second,
    compile_graph,
    make_initial_point_expression,
)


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


def stripped(tensor: Tensor) -> Tensor:
    """Without its last step, if that only names, checks, broadcasts or widens it."""
    if not (node := tensor.owner):
        return tensor
    scalar_op = getattr(node.op, "scalar_op", None)
    if isinstance(scalar_op, Second):
        return node.inputs[1]
    widens = isinstance(scalar_op, Cast) and np.can_cast(node.inputs[0].dtype, tensor.dtype)
    if widens or isinstance(scalar_op, Identity) or isinstance(node.op, KEEPING_VALUES):
        return node.inputs[0]
    return unbroadcast(tensor)


def substitute(tensor: Tensor, given: Mapping[Tensor, Tensor]) -> Tensor:
    """The tensor with others in place of some of its parts."""
    return given[tensor] if tensor in given else graph_replace(tensor, dict(given), strict=False)


def frozen(tensor: Tensor, free: Collection[Tensor]) -> Tensor:
    """With any data as constants, since a transform must declare each array that it reads."""
    shared = [x for x in ancestors([tensor], free) if isinstance(x, SharedVariable)]
    return substitute(tensor, {x: pt.constant(x.get_value()) for x in shared})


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


# Rough gradients through a user's Op that has none, such as a pricer in plain Python.
#
# They only guide the Laplace approximation, which changes no posterior.


_NUDGE = 1e-5
_LIBRARIES = ("pytensor", "pymc", "custom_ops")


def why_no_gradient(model: pm.Model) -> str:
    """What keeps NUTS from a model, if anything does."""
    if discrete := [value.name for value in model.discrete_value_vars]:
        return f"the discrete variables {', '.join(discrete)}"
    if opaque := _without_gradient(model.basic_RVs + model.potentials, model.free_RVs):
        try:  # the gradient may never reach it
            pt.grad(model.logp(), model.value_vars, disconnected_inputs="ignore")
        except NotImplementedError:
            return f"through {opaque[0].op}, which has no gradient"
    return ""


def require_gradient(model: pm.Model, advice: str) -> None:
    """Refuse a model that NUTS cannot sample, and give this advice."""
    if obstacle := why_no_gradient(model):
        raise ValueError(f"NUTS cannot sample {obstacle}. {advice}")


def _without_gradient(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Apply]:
    """The nodes between these tensors that are a user's own, and cannot be differentiated."""
    moved, found = set(inputs), []
    for node in toposort(outputs, inputs):
        if moved.intersection(node.inputs):
            moved.update(node.outputs)
            found += [node] * _is_opaque(node)
    return found


def rough_gradient(cost: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    """The gradient, by differences across any Op of a user's that has none."""
    if _without_gradient([cost], inputs):
        graph = FunctionGraph(outputs=[cost], copy_inputs=False)
        for node in _without_gradient(graph.outputs, inputs):
            moved = [bool(set(ancestors([x])).intersection(inputs)) for x in node.inputs]
            replaced = _Differenced(node, moved)(*node.inputs, return_list=True)
            graph.replace_all(list(zip(node.outputs, replaced, strict=True)))
        (cost,) = graph.outputs
    return pt.grad(cost, inputs, disconnected_inputs="ignore")


def _is_opaque(node: Apply) -> bool:
    kind = type(node.op)
    if kind.__module__.startswith(_LIBRARIES) and not isinstance(node.op, FromFunctionOp):
        return False
    return all(getattr(kind, name) is getattr(Op, name) for name in ("pullback", "L_op", "grad"))


def _is_real(tensor: Tensor) -> bool:
    return getattr(tensor, "dtype", "").startswith("float")


class _Differenced(Op):
    """The Op of a node, with a gradient in the inputs that are `moved`."""

    def __init__(self, node: Apply, moved: list[bool]) -> None:
        self.node = node
        self.moved = [
            is_moved and _is_real(x) for is_moved, x in zip(moved, node.inputs, strict=True)
        ]

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in self.node.outputs])

    def values(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        storage: list[list[Any]] = [[None] for _ in self.node.outputs]
        self.node.op.perform(self.node, list(inputs), storage)
        return [np.array(cell[0]) for cell in storage]

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        for cell, value in zip(storage, self.values(inputs), strict=True):
            cell[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[is_moved] * len(node.outputs) for is_moved in self.moved]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        weights = [
            pt.zeros_like(x) if isinstance(weight.type, DisconnectedType) else weight
            for x, weight in zip(outputs, cotangents, strict=True)
        ]
        return [
            _Slope(self, position)(*inputs, *outputs, *weights) if is_moved else disconnected_type()
            for position, is_moved in enumerate(self.moved)
        ]


class _Slope(Op):
    """(inputs, outputs, their weights) -> the weighted sum's slope in one of the inputs."""

    def __init__(self, of: _Differenced, position: int) -> None:
        self.of, self.position = of, position

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[self.position].type()])

    def perform(self, node: Apply, given: Sequence[Any], storage: list[list[Any]]) -> None:
        count, results = len(self.of.moved), len(self.of.node.outputs)
        inputs = list(given[:count])
        outputs, weights = given[count:-results], given[-results:]
        x = inputs[self.position]
        step = _NUDGE * (np.abs(x) + 1e-3)

        def changes(by: np.ndarray) -> list[np.ndarray]:
            inputs[self.position] = np.asarray(x + by, x.dtype)
            parts = zip(self.of.values(inputs), outputs, weights, strict=True)
            return [(new - old) * weight for new, old, weight in parts]

        slope = np.empty_like(x)
        if x.size > 1 and all(each.shape == x.shape for each in outputs):
            # As with each quote's variance, an element is taken to move only its own output.
            slope[...] = sum(changes(step)) / step
        else:
            for at in np.ndindex(x.shape):
                alone = np.zeros_like(x)
                alone[at] = step[at]
                slope[at] = sum(each.sum() for each in changes(alone)) / step[at]
        storage[0][0] = slope
