"""What the running process may use, and keeping its garbage collector out of the way."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager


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
