"""The running process: its cores, its source, its warnings and its garbage collector."""

import gc
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import custom_ops
from custom_ops import Sources

# `import zoo` runs this, and so looks at the files before any other module is loaded.
_SOURCES = Sources(Path(__file__).parent)


def source_is_current() -> bool:
    """Whether svzoo's files are still those that this process has imported."""
    return _SOURCES.unchanged() and custom_ops.SOURCES.unchanged()


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in svzoo the cause is found."""
    warnings.warn(
        message, category, stacklevel=2, skip_file_prefixes=(f"{_SOURCES.folder}{os.sep}",)
    )


def usable_cores() -> int:
    """The cores that this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def importing() -> Iterator[None]:
    """Imports make a million lasting objects, which the collector would scan again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            # This moves them to the oldest generation unscanned, where they can still be collected.
            # Python freezes a few hundred objects itself. More are a program's, and stay frozen.
            if gc.get_freeze_count() < 2000:
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def collect_rarely() -> None:
    """For a process of our own, since compiling makes millions of lasting objects too."""
    gc.set_threshold(100_000)
