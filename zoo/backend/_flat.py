"""Compiling a graph as a function of one flat vector, with no array's shape in the code.

So the code that is cached for one data set serves any other.
"""

import threading
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import graph_replace, rewrite_graph

from custom_ops.kernels import tolerant_caches
from zoo.backend._evaluate import Tensor
from zoo.backend._internals import compile_graph, equal_computations
from zoo.backend._machine_code import Compiled, machine_code

GRAPHS = threading.RLock()
"""Held by tasks while they work on graphs, since PyTensor's settings are shared by all threads."""

# For models without a fingerprint, since rewriting a graph takes seconds.
_RECENT: deque[tuple[list[Tensor], list[Tensor], bool, Compiled]] = deque(maxlen=16)


@contextmanager
def compiling() -> Iterator[None]:
    """The settings for `compile_flat`, and for the first call of its result."""
    # With fast math, rounding differs between fresh and cached code, and so would seeded draws.
    exact = pytensor.config.change_flags(numba__fastmath=False)
    with GRAPHS, exact, tolerant_caches(), warnings.catch_warnings():
        # A user's Op in plain Python runs in numba's object mode, as it has to.
        warnings.filterwarnings("ignore", "(?s).*object mode")
        yield


def compile_flat(
    values: list[Tensor], table: Tensor, shared: list[Tensor], outputs: list[Tensor], gradient: bool
) -> Compiled:
    """A function of the `values` end to end, the table, their `lengths_of` and some of `shared`.

    It returns the outputs, with any `gradient` of the first in second place.
    """
    inputs = [*values, table, *shared]
    types = [x.type for x in inputs + outputs]
    for known_inputs, known_outputs, has_gradient, compiled in list(_RECENT):
        alike = has_gradient == gradient and types == [x.type for x in known_inputs + known_outputs]
        if alike and equal_computations(outputs, known_outputs, inputs, known_inputs):
            return compiled
    compiled = _compile(values, table, shared, outputs, gradient)
    _RECENT.append((inputs, outputs, gradient, compiled))
    return compiled


def lengths_of(shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """The values' shapes, as a compiled function takes them."""
    return np.array([length for shape in shapes for length in shape], dtype=np.int64)


def contents_of(shared: Sequence[Tensor]) -> list[np.ndarray]:
    """The shared variables' values, as a compiled function takes them."""
    return [np.array(x.get_value(borrow=True), order="C") for x in shared]


def _compile(
    values: list[Tensor], table: Tensor, shared: list[Tensor], outputs: list[Tensor], gradient: bool
) -> Compiled:
    point, lengths = pt.dvector("point"), pt.lvector("lengths")
    pieces, offset, axis = {}, 0, 0
    for value in values:
        shape = [lengths[axis + i] for i in range(value.ndim)]
        count = pt.prod(shape) if value.ndim > 1 else shape[0] if shape else 1
        piece = point[offset : offset + count].reshape(shape) if shape else point[offset]
        pieces[value] = value.type.filter_variable(piece.astype(value.dtype))
        offset, axis = offset + count, axis + value.ndim

    outputs = rewrite_graph(outputs, include=("canonicalize", "stabilize"), clone=True)
    if gradient:
        slopes = pt.grad(outputs[0], values)
        outputs.insert(1, pt.concatenate([x.ravel() for x in slopes]).astype("float64"))
    outputs = graph_replace(outputs, pieces, strict=False)
    function = compile_graph(
        [point, table, lengths], outputs, mode="NUMBA", on_unused_input="ignore"
    )
    return machine_code(function), list(map(shared.index, function.get_shared()))
