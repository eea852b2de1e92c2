"""Showing long work on the standard error."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 3.0
"""Seconds for which work may run unannounced."""


def say(message: str, shown: bool) -> None:
    """Report a stage of the work."""
    if shown:
        print(message, file=sys.stderr, flush=True)


class Progress:
    """One line, rewritten as tasks finish. It appears once the work has taken `delay` seconds."""

    def __init__(self, total: int, noun: str, shown: bool, delay: float = 0.0) -> None:
        self.total, self.noun, self.shown, self.delay = total, noun, shown, delay
        self.done, self.found, self.began = 0, 0, time.monotonic()
        self._show()

    def advance(self, count: int = 1, *, found: bool = False) -> None:
        """Count finished tasks. Those `found` on disk took no time."""
        self.done, self.found = self.done + count, self.found + count * found
        self._show()

    def _show(self) -> None:
        text, left = f"{self.done} of {self.total} {self.noun}", self.total - self.done
        elapsed = time.monotonic() - self.began
        if left and self.done > self.found:
            seconds = elapsed / (self.done - self.found) * left
            wait = f"{seconds / 60:.0f} min" if seconds > 90 else f"{max(seconds, 1):.0f} s"
            text += f", about {wait} left"
        if self.shown and elapsed >= self.delay:
            print(f"\r{text:50}", end="" if left else "\n", file=sys.stderr, flush=True)


@contextmanager
def ticking(shown: bool) -> Iterator[None]:
    """Count the seconds of work that has no steps to count, such as compiling."""
    began, is_over = time.monotonic(), threading.Event()

    def tick() -> None:
        has_ticked = False
        while not is_over.wait(PATIENCE):
            print(
                f"\r  {time.monotonic() - began:.0f} s so far", end="", file=sys.stderr, flush=True
            )
            has_ticked = True
        say("", has_ticked)

    clock = threading.Thread(target=tick, daemon=True)
    if shown:
        clock.start()
    try:
        yield
    finally:
        is_over.set()
        if shown:
            clock.join()
