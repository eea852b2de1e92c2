"""Running whole chains of steps. `pm.sample` would spend about as long on each draw as they do."""

import multiprocessing
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from joblib.externals import loky

from zoo._progress import progress
from zoo.backend import dumps
from zoo.steps._base import Step, advance
from zoo.steps._target import Target

_BETWEEN_REPORTS = 50  # sweeps
# A fork inherits the compiled code, but only Linux forks safely. Elsewhere loky starts the workers,
# since those that Python spawns would run the user's script again.
_FORKS = sys.platform == "linux"


class Chain(NamedTuple):
    """A row for each draw."""

    points: np.ndarray
    """In the sampler's coordinates."""
    accepted: np.ndarray
    """Each step's share of accepted moves."""


@dataclass(frozen=True)
class Chains:
    """A scheme on its target, and the length of each chain."""

    steps: Sequence[Step]
    target: Target
    tune: int
    draws: int

    def one(
        self, start: np.ndarray, rng: np.random.Generator, report: Callable[[int], None]
    ) -> Chain:
        """From a point. It reports now and then how many more sweeps are done."""
        coordinates = self.target.coordinates
        for step, own in zip(self.steps, rng.spawn(len(self.steps)), strict=True):
            step.setup_chain(own, self.tune, self.draws)
        chain = Chain(np.empty((self.draws, len(start))), np.empty((self.draws, len(self.steps))))
        state, accepted = coordinates.state(start)[0], [0.0] * len(self.steps)
        with np.errstate(all="ignore"):
            for draw in range(-self.tune, self.draws):
                for i, step in enumerate(self.steps):
                    if draw == 0:
                        step.stop_tuning()
                    state, statistics = advance(step, state)
                    accepted[i] = statistics["accepted"]
                if draw >= 0:
                    chain.points[draw] = coordinates.point(state)
                    chain.accepted[draw] = accepted
                if (self.tune + draw + 1) % _BETWEEN_REPORTS == 0:
                    report(_BETWEEN_REPORTS)
        return chain

    def run(self, starts: np.ndarray, rng: np.random.Generator, cores: int, shown: bool) -> Chain:
        """One chain from each start, stacked. The draws do not depend on the `cores`."""
        tasks = list(zip(starts, rng.spawn(len(starts)), strict=True))
        workers = min(cores, len(starts))
        with progress("sweeps", len(starts) * (self.tune + self.draws), shown, keep=True) as report:
            if workers == 1 or multiprocessing.current_process().daemon:
                chains = [self.one(*task, report) for task in tasks]
            else:
                chains = _in_processes(self, tasks, workers, report)
        return Chain(*(np.array(each) for each in zip(*chains, strict=True)))


def _in_processes(
    chains: Chains, tasks: Sequence[tuple[Any, ...]], workers: int, report: Callable[[int], None]
) -> list[Chain]:
    context = multiprocessing.get_context("fork") if _FORKS else loky.backend.get_context("loky")
    reports, is_over = context.Semaphore(0), context.Event()
    given = chains if _FORKS else dumps(chains), reports, is_over
    with ProcessPoolExecutor(workers, context, _Worker.begin, given) as pool:
        try:
            # Python warns of any fork beside threads. Those here are BLAS's and the progress bar's.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
                futures = [pool.submit(_Worker.run, *task) for task in tasks]
            while True:
                finished, running = wait(futures, 0.25, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                while reports.acquire(False):
                    report(_BETWEEN_REPORTS)
                if not running:
                    return [future.result() for future in futures]
        finally:
            is_over.set()


class _Worker:
    """What a worker process holds. Ctrl-C is left to the parent, which then sets `is_over`."""

    chains: Chains
    reports: Any
    is_over: Any

    @classmethod
    def begin(cls, chains: Chains | bytes, reports: Any, is_over: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        cls.chains = pickle.loads(chains) if isinstance(chains, bytes) else chains
        cls.reports, cls.is_over = reports, is_over

    @classmethod
    def run(cls, start: np.ndarray, rng: np.random.Generator) -> Chain:
        return cls.chains.one(start, rng, cls._report)

    @classmethod
    def _report(cls, _sweeps: int) -> None:
        if cls.is_over.is_set():
            raise InterruptedError
        cls.reports.release()
