"""Rough gradients through a user's Op that has none, such as a pricer in plain Python.

They only guide the pilot fit, which changes no posterior.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.traversal import ancestors, toposort

from zoo.backend._evaluate import Tensor
from zoo.backend._internals import FromFunctionOp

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
