"""The running process: its source, its warnings and its garbage collector."""

import gc
import os
import warnings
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


def collect_rarely() -> None:
    """For a process of our own, since importing and compiling make millions of lasting objects."""
    gc.set_threshold(100_000)
