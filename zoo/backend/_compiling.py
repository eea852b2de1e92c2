"""Compiling a graph as a function of one flat vector, with no array's shape in the code.

So the code that is cached for one data set serves any other.
"""

import json
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import graph_replace, rewrite_graph
from pytensor.link.numba.cache import (
    CACHED_SRC_FUNCTIONS,
    NUMBA_CACHE_PATH,
    compile_numba_function_src,
)

from custom_ops.kernels import tolerant_caches
from zoo._files import atomic
from zoo._interrupts import interruptible
from zoo.backend._evaluate import Tensor
from zoo.backend._internals import compile_graph, equal_computations

# Keeping the function that PyTensor generates for a graph, and finding it again by a key.
#
# PyTensor keys its cache by the rewritten graph, which takes seconds to make. A small file beside
# that cache maps a key that is quick to take to PyTensor's own, and to the generated source.


type Compiled = tuple[Callable[..., Any], list[int]]
"""A function, and the positions of the shared variables that it takes."""


_LOADED: dict[str, Compiled] = {}


def machine_code(function: Any) -> Callable[..., Any]:
    """The bare code of a PyTensor function in numba mode. Threads can run it at once."""
    generated = function.vm.jit_fn.py_func
    if not (_is_cached(generated) and (wrapped := generated.__globals__.get("jitable_func"))):
        return _without_gil(generated)
    # PyTensor's wrapper is there only for the cache, and LLVM would do all its work again for it.
    graph, disk_key = wrapped.py_func, CACHED_SRC_FUNCTIONS[generated] + "_bare"
    return _from_source(graph.__source__, graph.__name__, graph.__globals__, disk_key)


def _from_source(
    source: str, name: str, scope: dict[str, Any], disk_key: str
) -> Callable[..., Any]:
    scope = scope | {"__name__": __name__}
    return _without_gil(compile_numba_function_src(source, name, scope, cache_key=disk_key))


def _without_gil(function: Callable[..., Any]) -> Callable[..., Any]:
    return numba.njit(nogil=True, cache=_is_cached(function))(function)


def _is_cached(function: Callable[..., Any]) -> bool:
    return pytensor.config.numba__cache and function in CACHED_SRC_FUNCTIONS


def remember(key: str, compiled: Compiled) -> None:
    """Keep a result of `machine_code` for this process and, if the disk allows, for later ones."""
    _LOADED[key], function = compiled, vars(compiled[0])["py_func"]
    if _is_cached(function):
        entry = function.__source__, function.__name__, CACHED_SRC_FUNCTIONS[function], compiled[1]
        with suppress(OSError), atomic(_path(key), overwrite=True) as temporary:
            temporary.write_text(json.dumps(entry))


def recall(key: str, arguments: Callable[[list[int]], tuple[np.ndarray, ...]]) -> Compiled | None:
    """What was remembered, if numba still has its code for the `arguments` that it would take."""
    if key not in _LOADED:
        if not pytensor.config.numba__cache:
            return None
        try:
            source, name, disk_key, used = json.loads(_path(key).read_text())
            # What the source calls is needed only to compile it.
            function = _from_source(source, name, {}, disk_key)
            with interruptible():
                function(*arguments(used))
        except (
            OSError,
            ValueError,
            TypeError,
            SyntaxError,
            LookupError,
            NameError,
            numba.NumbaError,
        ):
            return None
        _LOADED[key] = function, used
    return _LOADED[key]


def _path(key: str) -> Path:
    return NUMBA_CACHE_PATH / f"svzoo-{key}.json"


# Compiling a graph as a function of one flat vector, with no array's shape in the code.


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
