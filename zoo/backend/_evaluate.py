"""Evaluating symbolic expressions without waiting for numba."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph, vectorize_graph
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import local_second_to_alloc

from zoo.backend._internals import Elemwise

type Tensor = TensorVariable
type Cells = dict[Any, list[Any]]

# Every gradient of a sum holds a `second`, which PyTensor would interpret element by element.
_REWRITES = in2out(local_check_parameter_to_ninf_switch, local_second_to_alloc), MergeOptimizer()
_OPERATORS: dict[type, Any] = {
    scalar.Add: operator.add,
    scalar.Sub: operator.sub,
    scalar.Mul: operator.mul,
    scalar.TrueDiv: operator.truediv,
    scalar.Identity: lambda x: x,
}


def flatten(parts: Sequence[Tensor | float]) -> Tensor:
    """Scalars and vectors as one vector."""
    tensors = [pt.as_tensor(part, dtype="float64") for part in parts]
    if any(tensor.ndim for tensor in tensors):
        return pt.concatenate([tensor.ravel() for tensor in tensors])
    return pt.stack(tensors) if tensors else pt.zeros(0)


def unflatten(
    vector: Tensor, like: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, Tensor]:
    """The inverse of `flatten`, into tensors of these types and shapes, in the shapes' order."""
    parts, start = {}, 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        part = vector[start:stop].reshape(shape) if shape else vector[start]
        parts[name], start = like[name].type.filter_variable(part.astype(like[name].dtype)), stop
    return parts


def interpreted(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., list[Any]]:
    """A function that runs the graph through NumPy, and the kernels through their own caches.

    It is ready in a fraction of a second, which suits work of a few thousand calls. PyTensor's own
    interpreter checks each step, and takes five times as long over a graph of scalars. A call
    repeats only the steps whose inputs have changed since the last.
    """
    shared = [x for x in graph_inputs(outputs, inputs) if isinstance(x, SharedVariable)]
    shared = [x for x in shared if x not in inputs]
    graph = FunctionGraph([*inputs, *shared], list(map(pt.as_tensor, outputs)), clone=True)
    for rewrite in _REWRITES:
        rewrite.rewrite(graph)
    cells = {x: [x.data if isinstance(x, Constant) else None] for x in graph.variables}
    cells |= {x: [None] for x in graph.inputs}
    # Bit i of a mask stands for input i. The next bit is set in all, for the first call.
    masks, steps = {x: 1 << i for i, x in enumerate(graph.inputs)}, []
    for node in graph.toposort():
        mask = reduce(operator.or_, (masks.get(x, 0) for x in node.inputs), 1 << len(graph.inputs))
        masks |= dict.fromkeys(node.outputs, mask)
        steps.append((mask, _arithmetic(node, cells) or _general(node, cells)))
    seen: list[Any] = []

    def call(*values: Any) -> list[Any]:
        arrays = [np.asarray(x, each.dtype) for x, each in zip(values, inputs, strict=True)]
        held = [x.get_value(borrow=True) for x in shared]
        last, changed = seen.copy(), 0 if seen else -1
        seen.clear()  # so that a call that fails leaves nothing to build on
        keys = [*((x.shape, x.tobytes()) for x in arrays), *map(id, held)]
        for i, (variable, value) in enumerate(zip(graph.inputs, arrays + held, strict=True)):
            if not last or keys[i] != last[i]:
                changed |= 1 << i
                cells[variable][0] = (
                    value if i >= len(arrays) else variable.type.filter(value.copy())
                )
        with np.errstate(all="ignore"):
            for mask, step in steps:
                if mask & changed:
                    step()
        seen.extend(keys)
        return [np.array(cells[x][0]) for x in graph.outputs]

    return call


def _arithmetic(node: Apply, cells: Cells) -> Callable[[], None] | None:
    """The step of an elementwise function of floats, if NumPy has it."""
    if not isinstance(node.op, Elemwise) or node.outputs[0].dtype not in ("float64", "bool"):
        return None
    spec, function = node.op.nfunc_spec, _OPERATORS.get(type(node.op.scalar_op))
    if not function and spec and spec[1] == len(node.inputs):
        function = resolve_name(spec[0] if "." in spec[0] else f"numpy.{spec[0]}")
    # Without a float among the first operands, NumPy would work in a narrower type.
    leading = node.inputs[1:] if function is np.where else node.inputs[:2]
    if (
        not function
        or len(node.outputs) > 1
        or not any(x.dtype in ("float64", node.outputs[0].dtype) for x in leading)
    ):
        return None
    given, out = [cells[x] for x in node.inputs], cells[node.outputs[0]]
    first, last, folds = given[0], given[-1], function in (operator.add, operator.mul)

    def binary() -> None:
        out[0] = function(first[0], last[0])

    def other() -> None:
        values = [cell[0] for cell in given]
        out[0] = reduce(function, values) if folds else function(*values)

    return binary if len(given) == 2 else other


def _general(node: Apply, cells: Cells) -> Callable[[], None]:
    thunk = node.op.make_thunk(node, cells, defaultdict(lambda: [True]), [], impl="py")
    scalars = [cells[x] for x in node.inputs if isinstance(x.type, pt.TensorType) and not x.ndim]
    results = [cells[x] for x in node.outputs]

    def step() -> None:
        for cell in scalars:
            cell[0] = np.asarray(cell[0])
        for cell in results:
            cell[0] = None  # or the Op may write into an array that the last call handed on
        thunk()

    return step


def batched(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], shared: Sequence[Tensor] = ()
) -> Callable[..., list[Any]]:
    """`interpreted` for many cases at once: the `inputs` and the outputs gain a first axis.

    The `shared` inputs follow the others, and serve every case.
    """
    graph = FunctionGraph(outputs=list(outputs), clone=False)
    _REWRITES[0].rewrite(graph)
    cases = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs}
    count, whole = next(iter(cases.values())).shape[0], []
    for one, many in zip(outputs, vectorize_graph(graph.outputs, cases), strict=True):
        # An output that depends on no case has not gained the axis.
        whole.append(many if many.ndim > one.ndim else pt.broadcast_to(many, (count, *many.shape)))
    return interpreted([*cases.values(), *shared], whole)
