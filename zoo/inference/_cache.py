"""Finding a zoo model's machine code without building and rewriting its graph, which takes seconds.

PyTensor keys its cache by the rewritten graph. A small file beside that cache maps a fingerprint
of the model, which is quick to take, to PyTensor's key.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.link.numba.cache import (
    CACHED_SRC_FUNCTIONS,
    NUMBA_CACHE_PATH,
    compile_numba_function_src,
)

import custom_ops
from zoo import models
from zoo._process import importing, source_is_current
from zoo.inference._files import atomic
from zoo.models._assemble import is_as_built, specification_of
from zoo.models._evaluate import Tensor
from zoo.models._priors import Prior, ProductPrior

type Compiled = tuple[Callable[..., Any], list[int]]
"""A function, and the positions of the shared variables that it takes."""

_LOADED: dict[str, Compiled] = {}


def is_plain(model: pm.Model) -> bool:
    """Whether a model's specification says all about it."""
    spec, known = specification_of(model), (float, list, Prior, ProductPrior)
    return bool(spec and is_as_built(model) and all(type(x) in known for x in spec.priors.values()))


def fingerprint(model: pm.Model, shared: Sequence[Tensor]) -> str | None:
    """A hash of all that the density's graph depends on.

    None if a user's code may take part, or svzoo's own has changed on disk since it was imported.
    """
    spec = specification_of(model)
    if not (spec and is_plain(model) and source_is_current()):
        return None
    priors = [x for x in spec.priors.values() if not isinstance(x, float | list)]
    # The variables' graph shows neither their transforms nor the densities of custom laws.
    shifts = [(x.name, x.domain, x.shift if is_dataclass(x.shift) else 0) for x in spec.parameters]
    law = spec.law.record(), spec.law.square_root_like, spec.transition, spec.feller
    arrays = [(x.name, x.type) for x in shared]
    graph = list(graph_lines(model.basic_RVs + model.deterministics))
    parts = _code(), priors, shifts, law, asdict(spec.errors), arrays, graph
    return sha256(repr(parts).encode()).hexdigest()


def graph_lines(outputs: Sequence[Tensor]) -> Iterator[Any]:
    """A graph as values with a stable `repr`, its constants included."""
    numbers: dict[Tensor, int] = {}
    for x in graph_inputs(outputs):
        numbers[x] = len(numbers)
        value = x.data if isinstance(x, Constant) else None
        yield str(x.type), value.tobytes() if isinstance(value, np.ndarray) else value
    for node in toposort(outputs):
        yield str(node.op), [numbers[x] for x in node.inputs]
        numbers |= {x: len(numbers) + i for i, x in enumerate(node.outputs)}
        yield from graph_lines(getattr(node.op, "inner_outputs", []))


@cache
def _code() -> str:
    """A hash of the code that turns a model into machine code."""
    folders = Path(models.__file__).parent, Path(custom_ops.__file__).parent
    files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
    sources = [file.read_bytes() for file in (*files, Path(__file__).with_name("_compile.py"))]
    versions = [module.__version__.encode() for module in (pm, pytensor, numba, np)]
    return sha256(b"".join([*sources, *versions])).hexdigest()


def without_gil(function: Callable[..., Any]) -> Callable[..., Any]:
    """One of PyTensor's generated functions, compiled so that threads can run it at once."""
    return numba.njit(nogil=True, cache=_is_cached(function))(function)


def _is_cached(function: Callable[..., Any]) -> bool:
    return pytensor.config.numba__cache and function in CACHED_SRC_FUNCTIONS


def remember(key: str, compiled: Compiled) -> None:
    """Keep a result of `without_gil` for this process and, if the disk allows, for later ones."""
    _LOADED[key], function = compiled, vars(compiled[0])["py_func"]
    if _is_cached(function):
        entry = function.__name__, function.__module__, CACHED_SRC_FUNCTIONS[function], compiled[1]
        with suppress(OSError), atomic(_path(key), overwrite=True) as temporary:
            temporary.write_text(json.dumps(entry))


def recall(key: str, arguments: Callable[[list[int]], tuple[np.ndarray, ...]]) -> Compiled | None:
    """What was remembered, if numba still has its code for the `arguments` that it would take."""
    if key not in _LOADED:
        if not pytensor.config.numba__cache:
            return None
        try:
            name, module, disk_key, used = json.loads(_path(key).read_text())
            # The same text as PyTensor's wrapper. What it calls is needed only to compile.
            source = f"def {name}(*args): return jitable_func(*args)"
            if not name.isidentifier():
                return None
            stub = compile_numba_function_src(
                source, name, {"__name__": module}, cache_key=disk_key
            )
            function = without_gil(stub)
            with importing():  # numba imports most of itself on its first call
                function(*arguments(used))
        except (OSError, ValueError, TypeError, numba.TypingError):
            return None
        _LOADED[key] = function, used
    return _LOADED[key]


def _path(key: str) -> Path:
    return NUMBA_CACHE_PATH / f"svzoo-{key}.json"
