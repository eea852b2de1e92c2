"""The decorators that compile kernels, and the key that keeps their disk caches fresh."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from typing import Any

import numba

from custom_ops import SOURCES
from custom_ops.kernels.caching import tolerant_caches

# Fused multiply-adds only: the other fast-math flags would let NaN and infinity go unnoticed.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def source_hash(module: str) -> str:
    """Hash a kernel module's source together with that of every kernel module it imports."""
    file = SOURCES.folder.parent.joinpath(*module.split(".")).with_suffix(".py")
    source = file.read_text("utf-8")
    imported = re.findall(r"^from (custom_ops\.kernels\.[\w.]+) import", source, re.MULTILINE)
    return sha256("".join([source, *map(source_hash, imported)]).encode()).hexdigest()[:16]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on its first call, and cache it on disk if that is safe."""
    if SOURCES.unchanged():
        # numba names the cache file after the function and watches only the function's own file.
        function.__qualname__ += "_" + source_hash(function.__module__)
        # It raises if it finds no folder that it can write to.
        with suppress(RuntimeError), tolerant_caches():
            return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    return numba.njit(nogil=True, **_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(**_INTERNAL, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into each of its callers."""
    return numba.njit(forceinline=True, **_INTERNAL, **_OPTIONS)(function)


def borrowing(function: Callable[..., Any]) -> Any:
    """Compile a helper that makes no array, and so need not count references to those it is given.

    With many arrays and little work on each, that counting would take most of the time.
    """
    return numba.njit(forceinline=True, _nrt=False, **_INTERNAL, **_OPTIONS)(function)
