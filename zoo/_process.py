"""The running process: its source, its warnings, its garbage collector and Ctrl-C."""

import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import custom_ops
from custom_ops import Sources

# The running process: its source, its warnings and its garbage collector.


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


# Making sure that Ctrl-C ends the work, and ends it with a `KeyboardInterrupt`.
#
# Python raises that error in whatever code runs next. In a destructor, or a callback from C, it is
# printed and dropped, and numba and other libraries turn it into errors of their own.


type Handler = Callable[[int, FrameType | None], Any]

_PAUSE = 0.01  # seconds, for the code that dropped an interrupt to return


@contextmanager
def interruptible() -> Iterator[None]:
    """After a Ctrl-C the block raises `KeyboardInterrupt`, whatever its code made of that."""
    if not (usual := _current_handler()):
        yield
        return
    interrupts: list[KeyboardInterrupt] = []
    repeats: list[threading.Timer] = []
    usual_hook = sys.unraisablehook

    def note(number: int, frame: FrameType | None) -> None:
        try:
            usual(number, frame)
        except KeyboardInterrupt as interrupt:
            interrupts.append(interrupt)
            raise

    def repeat_if_dropped(dropped: Any) -> None:
        if dropped.exc_value not in interrupts:
            usual_hook(dropped)
            return
        repeat = threading.Timer(_PAUSE, signal.raise_signal, [signal.SIGINT])
        repeat.start()
        repeats.append(repeat)

    try:
        sys.unraisablehook = repeat_if_dropped
        signal.signal(signal.SIGINT, note)
        yield
    finally:
        sys.unraisablehook = usual_hook
        signal.signal(signal.SIGINT, usual)
        for repeat in repeats:
            repeat.cancel()
            repeat.join()
        if interrupts and not isinstance(sys.exception(), KeyboardInterrupt):
            raise interrupts[0] from None


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A Ctrl-C takes effect when the block ends. For short work that must not stop halfway."""
    if not (usual := _current_handler()):
        yield
        return
    frames: list[FrameType | None] = []
    try:
        signal.signal(signal.SIGINT, lambda _, frame: frames.append(frame))
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if frames:
            usual(signal.SIGINT, frames[0])


def _current_handler() -> Handler | None:
    """None where Ctrl-C runs no Python code: in other threads, or if it is ignored or fatal."""
    handler = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    return handler if is_main and callable(handler) else None
