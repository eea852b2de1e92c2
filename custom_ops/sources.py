"""Whether the source on disk is still the source that this process runs.

Caches of machine code are keyed by a hash of the files. After an edit or an upgrade that hash would
name new code while old code is compiled, so the caches are then left alone.
"""

import os
from contextlib import suppress
from pathlib import Path


class Sources:
    """The Python files under a folder, as they were when this was made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._stamps = self._look()

    def unchanged(self) -> bool:
        return self._look() == self._stamps

    def _look(self) -> dict[str, tuple[int, int, int]]:
        stamps = {}
        for parent, folders, names in os.walk(self.folder):
            folders[:] = [name for name in folders if name != "__pycache__"]
            for path in (os.path.join(parent, name) for name in names if name.endswith(".py")):
                with suppress(OSError):  # an upgrade may be removing it
                    found = os.stat(path)
                    stamps[path] = found.st_mtime_ns, found.st_size, found.st_ino
        return stamps
