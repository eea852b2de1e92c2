"""Running many tasks here, on an executor or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from hashlib import sha256
from typing import Any

import cloudpickle
import pymc as pm

from zoo._process import interruptible
from zoo.backend import GRAPHS, dumps, own_settings
from zoo.blocks import Specification, specification_of
from zoo.data import MarketData

type Task = Callable[[], Any]
type TaskChain = Generator[Task, Any, None]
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


def run(task_chains: Iterable[TaskChain], executor: futures.Executor | None) -> None:
    """Run the task chains to their ends, side by side if there is an executor."""
    pending: dict[futures.Future[Any], TaskChain] = {}

    def advance(task_chain: TaskChain, result: Any = None) -> None:
        while task := _next(task_chain, result):
            if executor:
                # Unlike pickle, cloudpickle takes a notebook's functions and lambdas along.
                pending[executor.submit(_call, dumps(task))] = task_chain
                return
            result = _attempt(task)

    try:
        for task_chain in task_chains:
            advance(task_chain)
        while pending:
            done = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done
            task_chain = pending.pop(future := done.pop())
            error = future.exception()
            if not isinstance(error, Exception) or isinstance(error, futures.BrokenExecutor):
                advance(task_chain, future.result())
            else:
                advance(task_chain, _reason(error))
    except BaseException:
        for future, task_chain in pending.items():
            # Hand on what has finished meanwhile, so that it is saved.
            if not future.cancel() and future.done() and not future.exception():
                _next(task_chain, future.result())
        raise


def _next(task_chain: TaskChain, result: Any) -> Task | None:
    try:
        return task_chain.send(result)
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


# A user's function from data to a model, which a study calls for each of its fits.


type ModelFunction = Callable[[MarketData], pm.Model]


def require_function(model: object) -> None:
    if isinstance(model, pm.Model) or not callable(model):
        raise TypeError("model must be a function from data to a model, such as zoo.heston itself")


def build(function: ModelFunction, data: MarketData) -> tuple[pm.Model, Specification]:
    """Call a user's model function, and check what it returns."""
    with GRAPHS:
        model = function(data)
    if not (isinstance(model, pm.Model) and (spec := specification_of(model))):
        raise TypeError(f"The model function must return a zoo model, not {type(model).__name__}")
    return model, spec
