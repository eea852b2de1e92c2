"""Keeping the function that PyTensor generates for a graph, and finding it again by a key.

PyTensor keys its cache by the rewritten graph, which takes seconds to make. A small file beside
that cache maps a key that is quick to take to PyTensor's own.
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
from zoo._process import importing

type Compiled = tuple[Callable[..., Any], list[int]]
"""A function, and the positions of the shared variables that it takes."""


_LOADED: dict[str, Compiled] = {}


def machine_code(function: Any) -> Callable[..., Any]:
    """The bare code of a PyTensor function in numba mode. Threads can run it at once."""
    return _without_gil(function.vm.jit_fn.py_func)


def _without_gil(function: Callable[..., Any]) -> Callable[..., Any]:
    return numba.njit(nogil=True, cache=_is_cached(function))(function)


def _is_cached(function: Callable[..., Any]) -> bool:
    return pytensor.config.numba__cache and function in CACHED_SRC_FUNCTIONS


def remember(key: str, compiled: Compiled) -> None:
    """Keep a result of `machine_code` for this process and, if the disk allows, for later ones."""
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
            function = _without_gil(stub)
            with importing():  # numba imports most of itself on its first call
                function(*arguments(used))
        except (OSError, ValueError, TypeError, numba.TypingError):
            return None
        _LOADED[key] = function, used
    return _LOADED[key]


def _path(key: str) -> Path:
    return NUMBA_CACHE_PATH / f"svzoo-{key}.json"
