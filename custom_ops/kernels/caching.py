"""numba's disk cache, made to treat a damaged file as a missing one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba.core import caching

_SWAPPING = threading.RLock()


class _TolerantFile(caching.IndexDataCacheFile):
    """A full disk or a crash can cut a file short, and unpickling that may raise anything."""

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return super()._load_index()
        return {}

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            return super().load(key)
        return None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):
            super().save(key, data)


@contextmanager
def tolerant_caches() -> Iterator[None]:
    """Functions that are decorated in this block compile again if their cache is damaged."""
    with _SWAPPING:
        usual, caching.IndexDataCacheFile = caching.IndexDataCacheFile, _TolerantFile
        try:
            yield
        finally:
            caching.IndexDataCacheFile = usual
