"""Keeping the function that PyTensor generates for a graph, and finding it again by a key.

PyTensor keys its cache by the rewritten graph, which takes seconds to make. A small file beside
that cache maps a key that is quick to take to PyTensor's own, and to the generated source.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.link.numba.cache import (
    CACHED_SRC_FUNCTIONS,
    NUMBA_CACHE_PATH,
    compile_numba_function_src,
)

from zoo._files import atomic
from zoo._interrupts import interruptible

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
