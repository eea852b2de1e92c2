"""Compiled functions of a model's variables, which stand end to end in one vector."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import rewrite_graph
from pytensor.graph.traversal import graph_inputs

from zoo.backend import (
    Compiled,
    Tensor,
    compile_flat,
    compiling,
    contents_of,
    lengths_of,
    own_settings,
    recall,
    remember,
)
from zoo.geometry.pilot import shared_of
from zoo.geometry.stand_in import with_stand_ins

_REMEMBERED = 12  # more calls than any step makes before it comes back to the current state


class Layout:
    """Where each of some tensors stands in a vector, by its variable's name."""

    def __init__(self, tensors: Mapping[str, Tensor], examples: Sequence[np.ndarray]) -> None:
        self.tensors = dict(tensors)
        self.shapes = {name: np.shape(x) for name, x in zip(tensors, examples, strict=True)}
        self.slices, self.size = dict[str, slice](), 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def positions(self, names: Sequence[str]) -> np.ndarray:
        """Those of all the elements of these variables."""
        every = np.arange(self.size)
        return np.concatenate([every[:0], *(every[self.slices[name]] for name in names)])

    def join(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The vector, from a value for each tensor."""
        return np.concatenate([np.ravel(x) for x in values], dtype=float)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """The inverse of `join`."""
        return [
            vector[self.slices[name]].reshape(self.shapes[name]).astype(tensor.dtype)
            for name, tensor in self.tensors.items()
        ]


@dataclass
class Source:
    """What all the functions of one model are made from."""

    model: pm.Model
    table: np.ndarray
    """That of the stand-in prices, or empty for true ones."""
    key: str | None
    """The model's fingerprint, by which code is found without building its graph."""


class Function:
    """From a vector to some expressions' values, which must not be changed.

    It compiles at its first call, and remembers its last few results. Those still serve if only
    variables have moved that are not among the `inputs` named.
    """

    def __init__(
        self,
        source: Source,
        name: str,
        layout: Layout,
        outputs: Callable[[], Sequence[Tensor]],
        inputs: Sequence[str] | None = None,
    ) -> None:
        self._read = (
            None
            if inputs is None or len(inputs) == len(layout.slices)
            else layout.positions(inputs)
        )
        self._source, self._layout, self._outputs = source, layout, outputs
        self._key = source.key and f"{source.key}-{name}"
        self._code: Callable[..., tuple[np.ndarray, ...]] = self._first_call
        self._shared: list[Tensor] = []
        self._held: list[np.ndarray] = []
        self._arguments: tuple[np.ndarray, ...] = ()
        self._results: dict[bytes, tuple[np.ndarray, ...]] = {}

    def __call__(self, vector: np.ndarray) -> tuple[np.ndarray, ...]:
        results = self._results
        key = (vector if self._read is None else vector.take(self._read)).tobytes()
        found = results.pop(key, None) or self._code(vector, *self._arguments)
        results[key] = found
        if len(results) > _REMEMBERED:
            del results[next(iter(results))]
        return found

    def refresh(self) -> None:
        """Take up any other table, and any data that `pm.set_data` has replaced."""
        if list(map(id, self._current())) != list(map(id, self._held)):
            self._hold(self._shared)

    def _current(self) -> list[np.ndarray]:
        return [self._source.table, *(x.get_value(borrow=True) for x in self._shared)]

    def _hold(self, shared: list[Tensor]) -> tuple[np.ndarray, ...]:
        self._shared = shared
        self._held = self._current()
        lengths = lengths_of(list(self._layout.shapes.values()))
        self._arguments = self._source.table, lengths, *contents_of(shared)
        self._results.clear()
        return self._arguments

    @own_settings
    def _first_call(self, vector: np.ndarray, *_: np.ndarray) -> tuple[np.ndarray, ...]:
        shared = shared_of(self._source.model)

        def arguments(used: list[int]) -> tuple[np.ndarray, ...]:
            return vector, *self._hold([shared[i] for i in used])

        with compiling():
            if not (self._key and (compiled := recall(self._key, arguments))):
                compiled = self._compile(shared)
                if self._key:
                    remember(self._key, compiled)
            code, used = compiled
            found = code(*arguments(used))
        self._code = code
        return found

    def _compile(self, shared: list[Tensor]) -> Compiled:
        """Any further shared variables that the code uses are appended."""
        inputs, table = list(self._layout.tensors.values()), pt.dvector("stand_in")
        outputs = merged(self._outputs())
        outputs = with_stand_ins(outputs, inputs, table, true=[])[: len(outputs)]
        found = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
        shared += [x for x in found if x not in shared]
        with self._source.model:
            return compile_flat(inputs, table, shared, outputs, gradient=False)


def merged(outputs: Sequence[Tensor]) -> list[Tensor]:
    """A copy of a graph, in which nothing is computed twice."""
    return rewrite_graph(list(map(pt.as_tensor, outputs)), include=("merge",), clone=True)
