"""Compiling a graph as a function of one flat vector, with no array's shape in the code.

So the code that is cached for one data set serves any other.
"""

import json
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, graph_replace, rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.link.numba.cache import (
    CACHED_SRC_FUNCTIONS,
    NUMBA_CACHE_PATH,
    compile_numba_function_src,
)
from pytensor.scalar import ScalarOp, ScalarType

from custom_ops import SOURCES
from custom_ops.kernels import tolerant_caches
from zoo._files import atomic
from zoo._process import interruptible, source_is_current
from zoo.backend._evaluate import Tensor, flatten
from zoo.backend._internals import FromFunctionOp, compile_graph

# Keeping the function that PyTensor generates for a graph, and finding it again by a key.
#
# PyTensor keys its cache by the rewritten graph, which takes seconds to make. A small file beside
# that cache maps a key that is quick to take to PyTensor's own, and to the generated source.


type Compiled = tuple[Callable[..., Any], list[int]]
"""A function, and the positions of the shared variables that it takes."""


type Key = str | tuple[Any, ...]
"""Only a text is kept on disk."""

_LOADED: dict[Key, Compiled] = {}
_BRIEF = "_brief"


def machine_code(function: Any, is_brief: bool = False) -> Callable[..., Any]:
    """The bare code of a PyTensor function in numba mode.

    Threads can run it at once, unless it `is_brief`: passing the GIL on would then take longer.
    """
    generated = function.vm.jit_fn.py_func
    if not (_is_cached(generated) and (wrapped := generated.__globals__.get("jitable_func"))):
        return _jitted(generated, is_brief)
    # PyTensor's wrapper is there only for the cache, and LLVM would do all its work again for it.
    graph, disk_key = wrapped.py_func, CACHED_SRC_FUNCTIONS[generated] + "_bare"
    disk_key += _BRIEF * is_brief
    return _from_source(graph.__source__, graph.__name__, graph.__globals__, disk_key)


def _from_source(
    source: str, name: str, scope: dict[str, Any], disk_key: str
) -> Callable[..., Any]:
    scope = scope | {"__name__": __name__}
    function = compile_numba_function_src(source, name, scope, cache_key=disk_key)
    return _jitted(function, disk_key.endswith(_BRIEF))


def _jitted(function: Callable[..., Any], is_brief: bool) -> Callable[..., Any]:
    return numba.njit(nogil=not is_brief, cache=_is_cached(function))(function)


def _is_cached(function: Callable[..., Any]) -> bool:
    return pytensor.config.numba__cache and function in CACHED_SRC_FUNCTIONS


def remember(key: Key, compiled: Compiled) -> None:
    """Keep a result of `machine_code` for this process and, if the disk allows, for later ones."""
    _LOADED[key], function = compiled, vars(compiled[0])["py_func"]
    if isinstance(key, str) and _is_cached(function):
        entry = function.__source__, function.__name__, CACHED_SRC_FUNCTIONS[function], compiled[1]
        with suppress(OSError), atomic(_path(key), overwrite=True) as temporary:
            temporary.write_text(json.dumps(entry))


def recall(key: Key, arguments: Callable[[list[int]], tuple[np.ndarray, ...]]) -> Compiled | None:
    """What was remembered, if numba still has its code for the `arguments` that it would take."""
    if key not in _LOADED:
        if not (isinstance(key, str) and pytensor.config.numba__cache):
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

_LIBRARIES = ("pytensor", "pymc", "custom_ops")


@contextmanager
def compiling() -> Iterator[None]:
    """The settings for compiling a graph, and for the first call of its code."""
    # With fast math, rounding differs between fresh and cached code, and so would seeded draws.
    exact = pytensor.config.change_flags(numba__fastmath=False)
    with GRAPHS, exact, tolerant_caches(), warnings.catch_warnings():
        # A user's Op in plain Python runs in numba's object mode, as it has to.
        warnings.filterwarnings("ignore", "(?s).*object mode")
        yield


class Graph(NamedTuple):
    """What a `FlatFunction` computes."""

    values: list[Tensor]
    """The inputs that stand end to end in its vector."""
    table: Tensor
    outputs: list[Tensor]
    gradient: tuple[Tensor, list[Tensor]] | None = None
    """A cost, and the inputs in which its gradient is wanted as the second output."""
    known: Sequence[tuple[Tensor, Tensor]] = ()
    """Results within the graph, each with an input that already holds it."""
    is_brief: bool = False
    """Whether it takes only microseconds."""


class FlatFunction:
    """A graph's code, loaded or else compiled, as a function of a vector and a table.

    Parameters
    ----------
    key
        Any name that says all about the graph, by which the code is found without a `build`.
    shared
        The shared variables that code under such a name may use, in a fixed order.
    vector, lengths
        A first argument, and its values' `lengths_of`.
    """

    def __init__(
        self,
        key: str | None,
        build: Callable[[], Graph],
        shared: Sequence[Tensor],
        vector: np.ndarray,
        lengths: np.ndarray,
    ) -> None:
        self._lengths, table = lengths, np.empty(0)

        def arguments(among: Sequence[Tensor], used: list[int]) -> tuple[np.ndarray, ...]:
            return vector, table, lengths, *contents_of([among[i] for i in used])

        with compiling():
            if key and (compiled := recall(key, partial(arguments, shared))):
                self.shared = [shared[i] for i in compiled[1]]
            else:
                graph = build()
                own_key, own = _key_of(graph)
                if not (compiled := recall(own_key, partial(arguments, own))):
                    remember(own_key, compiled := _compile(graph, own))
                self.shared = [own[i] for i in compiled[1]]
                if key and set(self.shared) <= set(shared):
                    remember(key, (compiled[0], list(map(list(shared).index, self.shared))))
            self._code = compiled[0]
            self.refresh()
            self(vector, table)

    def refresh(self) -> None:
        """Take up the current contents of the shared variables."""
        self._arrays = self._lengths, *contents_of(self.shared)

    def __call__(self, vector: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._code(vector, table, *self._arrays)


def _key_of(graph: Graph) -> tuple[Key, list[Tensor]]:
    """What says all about a graph of the current model, and its shared variables."""
    cost, moved = graph.gradient or (None, [])
    outputs = [*graph.outputs, *([] if cost is None else [cost])]
    inputs = list(dict.fromkeys([*graph.values, graph.table, *graph_inputs(outputs)]))
    numbers, foreign = {x: i for i, x in enumerate(inputs)}, list[Any]()
    lines: list[Any] = [(str(x.type), _constant(x, foreign)) for x in inputs]
    for node in toposort(outputs):
        lines.append((_described(node.op, foreign), [numbers[x] for x in node.inputs]))
        numbers |= {x: len(numbers) + i for i, x in enumerate(node.outputs)}
    lines += [len(graph.values), [numbers[x] for x in outputs], [numbers[x] for x in moved]]
    lines += [[[numbers[x] for x in pair] for pair in graph.known], graph.is_brief]
    lines.append(pm.modelcontext(None).check_bounds)
    digest = sha256(repr([lines, code_hash("backend")]).encode()).hexdigest()
    shared = [x for x in inputs if isinstance(x, SharedVariable)]
    return (digest if source_is_current() and not foreign else (digest, *foreign)), shared


def _constant(x: Tensor, foreign: list[Any]) -> Any:
    """Any constant's value. One that text cannot describe is added to `foreign`."""
    value = x.data if isinstance(x, Constant) else None
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if not _is_plain(value):
        foreign.append(x)
    return value


def _is_plain(value: Any) -> bool:
    """Whether its `repr` says all about it."""
    if isinstance(value, slice):
        value = value.start, value.stop, value.step
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return isinstance(value, str | int | float | np.generic | np.dtype | type | ScalarType | None)


def _described(op: Any, foreign: list[Any]) -> Any:
    """An Op as text. One that text cannot describe, such as a user's, is added to `foreign`."""
    props = [getattr(op, name) for name in getattr(op, "__props__", ())]
    inner = [x for x in props if hasattr(x, "make_node")]
    others = [x for x in props if not hasattr(x, "make_node")]
    is_known = type(op).__module__.startswith(_LIBRARIES) and not isinstance(op, FromFunctionOp)
    has_props = hasattr(op, "__props__") or isinstance(op, ScalarOp)
    items = [list(x.items()) if isinstance(x, Mapping) else x for x in others]
    if not (is_known and has_props and _is_plain(items)) or hasattr(op, "inner_outputs"):
        foreign.append(op)
    return type(op).__name__, str(op), items, [_described(x, foreign) for x in inner]


@cache
def code_hash(*packages: str) -> str:
    """Of these packages of `zoo`, of the Ops, and of the versions of the libraries below them."""
    folders = [*(Path(__file__).parents[1] / name for name in packages), SOURCES.folder]
    sources = [file.read_bytes() for folder in folders for file in sorted(folder.rglob("*.py"))]
    versions = [module.__version__.encode() for module in (pm, pytensor, numba, np)]
    return sha256(b"".join([*sources, *versions])).hexdigest()


def merged(outputs: Sequence[Tensor]) -> list[Tensor]:
    """A copy of a graph, in which nothing is computed twice."""
    return rewrite_graph(list(map(pt.as_tensor, outputs)), include=("merge",), clone=True)


def lengths_of(shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """The values' shapes, as a compiled function takes them."""
    return np.array([length for shape in shapes for length in shape], dtype=np.int64)


def contents_of(shared: Sequence[Tensor]) -> list[np.ndarray]:
    """The shared variables' values, as a compiled function takes them."""
    return [np.array(x.get_value(borrow=True), order="C") for x in shared]


def _compile(graph: Graph, shared: list[Tensor]) -> Compiled:
    point, lengths = pt.dvector("point"), pt.lvector("lengths")
    pieces, offset, axis = {}, 0, 0
    for value in graph.values:
        shape = [lengths[axis + i] for i in range(value.ndim)]
        count = pt.prod(shape) if value.ndim > 1 else shape[0] if shape else 1
        piece = point[offset : offset + count].reshape(shape) if shape else point[offset]
        pieces[value] = value.type.filter_variable(piece.astype(value.dtype))
        offset, axis = offset + count, axis + value.ndim

    cost, moved = graph.gradient or (graph.outputs[0], [])
    wanted = [cost, *(x for x, _ in graph.known), *graph.outputs]
    cost, *outputs = rewrite_graph(wanted, include=("canonicalize", "stabilize"), clone=True)
    # They are replaced only once the gradient has passed through them.
    pieces |= {outputs.pop(0): pieces[value] for _, value in graph.known}
    if graph.gradient:
        slopes = pt.grad(cost, moved, disconnected_inputs="ignore") if moved else []
        outputs.insert(1, flatten(slopes))
    outputs = graph_replace(outputs, pieces, strict=False)
    function = compile_graph(
        [point, graph.table, lengths], outputs, mode="NUMBA", on_unused_input="ignore"
    )
    code = machine_code(function, graph.is_brief)
    return code, list(map(shared.index, function.get_shared()))
