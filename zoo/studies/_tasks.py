"""Running many tasks here, on an executor or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from hashlib import sha256
from typing import Any

import cloudpickle

from zoo._interrupts import interruptible
from zoo.backend import dumps, own_settings

type Task = Callable[[], Any]
type Strand = Generator[Task, Any, None]
"""Yields tasks that must run in order, and is sent the result of each. It runs in this process.

If a task raises, or its executor gives up on it, the result is a text that says why.
"""


def as_executor(executor: Any) -> futures.Executor | None:
    """A user's executor, Dask client or None, checked."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is None or isinstance(executor, futures.Executor):
        return executor
    raise TypeError(
        f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
    )


def run(strands: Iterable[Strand], executor: futures.Executor | None) -> None:
    """Run the strands to their ends, side by side if there is an executor."""
    pending: dict[futures.Future[Any], Strand] = {}

    def advance(strand: Strand, result: Any = None) -> None:
        while task := _next(strand, result):
            if executor:
                # Unlike pickle, cloudpickle takes a notebook's functions and lambdas along.
                pending[executor.submit(_call, dumps(task))] = strand
                return
            result = _attempt(task)

    try:
        for strand in strands:
            advance(strand)
        while pending:
            done = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done
            strand = pending.pop(future := done.pop())
            error = future.exception()
            if not isinstance(error, Exception) or isinstance(error, futures.BrokenExecutor):
                advance(strand, future.result())
            else:
                advance(strand, _reason(error))
    except BaseException:
        for future, strand in pending.items():
            # Hand on what has finished meanwhile, so that it is saved.
            if not future.cancel() and future.done() and not future.exception():
                _next(strand, future.result())
        raise


def _next(strand: Strand, result: Any) -> Task | None:
    try:
        return strand.send(result)
    except StopIteration:
        return None


@own_settings
def _call(pickled: bytes) -> Any:
    return _attempt(cloudpickle.loads(pickled))


def _attempt(task: Task) -> Any:
    try:
        with interruptible():
            return task()
    except Exception as error:
        return _reason(error)


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def seed_for(seed: int, *labels: object) -> int:
    """A task's own seed, which no other task's presence or order changes."""
    return int.from_bytes(sha256(repr((seed, *labels)).encode()).digest()[:7])
