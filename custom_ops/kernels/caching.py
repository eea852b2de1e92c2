"""Checksums, and numba's disk cache made to treat a damaged file as a missing one."""

import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import file_digest, sha256
from pathlib import Path
from typing import Any

from numba.core import caching

# Files that end with the SHA-256 of all their other bytes, so that any damage shows.


_LENGTH = sha256().digest_size


def checksum(content: bytes | memoryview) -> bytes:
    """What to write after the content."""
    return sha256(content).digest()


def append_checksum(path: Path) -> None:
    """For a file that may be too large to hold in memory."""
    with path.open("rb+") as file:
        file.write(file_digest(file, sha256).digest())


def is_intact(file_bytes: bytes) -> bool:
    """Whether they are some content followed by its checksum."""
    return checksum(memoryview(file_bytes)[:-_LENGTH]) == file_bytes[-_LENGTH:]


# numba's disk cache, made to treat a damaged file as a missing one.


_SWAPPING = threading.RLock()


class _CheckedFiles(caching.IndexDataCacheFile):
    """One file for each signature, with a checksum, since damaged machine code crashes.

    There is no index. numba writes its own before the code, so after a failed write it can point
    to the code of another signature.
    """

    def load(self, key: Any) -> Any:
        # Unpickling what another version wrote may raise anything.
        with suppress(Exception):
            content = Path(self._data_path(self._name(key))).read_bytes()
            if is_intact(content):
                label, data = pickle.loads(content)
                if label == self._label(key):
                    return data
        return None

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((self._label(key), data))
        with suppress(OSError), self._open_for_write(self._data_path(self._name(key))) as file:
            file.write(content + checksum(content))

    def _name(self, key: Any) -> str:
        return self._data_name(int.from_bytes(checksum(repr(key).encode())[:4]))

    def _label(self, key: Any) -> tuple[Any, ...]:
        return self._version, self._source_stamp, key


@contextmanager
def tolerant_caches() -> Iterator[None]:
    """Functions that are decorated in this block compile again if their cache is damaged."""
    with _SWAPPING:
        usual, caching.IndexDataCacheFile = caching.IndexDataCacheFile, _CheckedFiles
        try:
            yield
        finally:
            caching.IndexDataCacheFile = usual
