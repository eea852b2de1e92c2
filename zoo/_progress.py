"""Showing long work on the standard error. A log that is no terminal gets at most a last line."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console


def say(message: str, shown: bool) -> None:
    """Report a stage of the work."""
    if shown:
        print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(
    noun: str, total: int | None, shown: bool, *, done: int = 0, keep: bool = False
) -> Iterator[Callable[..., None]]:
    """A function to call with the number of tasks that have finished, which is 1 by default.

    Work without a `total` shows only its time. Unless it is to `keep`, the line goes when it ends.
    """
    columns: list[str | bars.ProgressColumn] = [noun, bars.TimeElapsedColumn()]
    if total is not None:
        left = bars.TimeRemainingColumn(elapsed_when_finished=True)
        columns = [f"{{task.completed}} of {total} {noun}", bars.BarColumn(), left]
    # A notebook redraws a line as a terminal does, and then needs no widgets.
    in_a_notebook = "ipykernel" in sys.modules or None
    with bars.Progress(
        *columns,
        console=Console(stderr=True, force_jupyter=False, force_terminal=in_a_notebook),
        refresh_per_second=2,
        transient=not keep,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not shown,
    ) as bar:
        task = bar.add_task(noun, total=total, completed=done)
        yield lambda count=1: bar.advance(task, count)
        bar.update(task, completed=total)
