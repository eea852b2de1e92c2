"""Evaluating symbolic expressions without waiting for numba."""

import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.basic import local_second_to_alloc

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


def interpreted(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., list[Any]]:
    """A function that runs the graph through NumPy, and the kernels through their own caches.

    It is ready in a fraction of a second, which suits work of a few thousand calls. PyTensor's own
    interpreter checks each step, and takes five times as long over a graph of scalars.
    """
    shared = [x for x in graph_inputs(outputs, inputs) if isinstance(x, SharedVariable)]
    shared = [x for x in shared if x not in inputs]
    graph = FunctionGraph([*inputs, *shared], list(map(pt.as_tensor, outputs)), clone=True)
    for rewrite in _REWRITES:
        rewrite.rewrite(graph)
    cells = {x: [x.data if isinstance(x, Constant) else None] for x in graph.variables}
    cells |= {x: [None] for x in graph.inputs}
    steps = [_arithmetic(node, cells) or _general(node, cells) for node in graph.toposort()]

    def call(*values: Any) -> list[Any]:
        current = [x.get_value(borrow=True) for x in shared]
        for variable, value in zip(graph.inputs, [*values, *current], strict=True):
            cells[variable][0] = variable.type.filter(value)
        with np.errstate(all="ignore"):
            for step in steps:
                step()
        return [np.array(cells[x][0]) for x in graph.outputs]

    return call


def _arithmetic(node: Apply, cells: Cells) -> Callable[[], None] | None:
    """The step of an elementwise function of floats, if NumPy has it."""
    if not isinstance(node.op, Elemwise) or [x.dtype for x in node.outputs] != ["float64"]:
        return None
    spec, function = node.op.nfunc_spec, _OPERATORS.get(type(node.op.scalar_op))
    if not function and spec and spec[1] == len(node.inputs):
        function = resolve_name(spec[0] if "." in spec[0] else f"numpy.{spec[0]}")
    if not function or not any(x.dtype == "float64" for x in node.inputs[:2]):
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
