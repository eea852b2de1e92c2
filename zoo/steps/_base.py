"""What makes an update a PyMC step, and running whole chains of steps."""

import multiprocessing
import pickle
import signal
import sys
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from joblib.externals import loky

from zoo._progress import progress
from zoo.backend import BlockedStep, Tensor, dumps
from zoo.steps._target import Density, State, Target, target_of

# What makes an update a PyMC step.


type Variables = Tensor | str | Sequence[Tensor | str]
type Point = dict[str, np.ndarray]
type Moved = tuple[State, dict[str, float]]
"""The next state, and the step's statistics."""


class Step(BlockedStep):
    """A subclass's `_move` updates a state. What it adapts while tuning is reset by `_reset`."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"accepted": (np.float64, [])}
    default_tune_steps = 1000
    _moves_integers = False

    def __new__(cls, *_: Any, **__: Any) -> "Step":
        # PyMC's own would split a block, and pickle the arguments a second time.
        step = object.__new__(cls)
        step.stats_dtypes = [{name: kind for name, (kind, _) in cls.stats_dtypes_shapes.items()}]
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __getstate__(self) -> dict[str, Any]:
        # Functions are built again on the other side.
        kind = type(self)
        return {
            k: x
            for k, x in vars(self).items()
            if not isinstance(getattr(kind, k, 0), cached_property)
        }

    def __init__(self, vars: Variables, model: pm.Model | None) -> None:
        model = pm.modelcontext(model)
        listed = vars if isinstance(vars, list | tuple) else [vars]
        self._names = [str(getattr(model.values_to_rvs.get(x, x), "name", x)) for x in listed]
        free = [rv.name for rv in model.free_RVs if is_discrete(rv) == self._moves_integers]
        if not listed or not set(self._names) <= set(free):
            kind = "discrete" if self._moves_integers else "free"
            raise ValueError(
                f"A step needs some of the model's {kind} variables: {', '.join(free) or 'none'}"
            )
        self._names = list(dict.fromkeys(self._names))
        self.vars = [model.rvs_to_values[model[name]] for name in self._names]
        self._target, self.rng = target_of(model), np.random.default_rng()
        self.tune, self._tuning_sweeps = True, self.default_tune_steps
        self._reset()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune, self._tuning_sweeps = tune > 0, tune
        self._reset()

    @cached_property
    def _logp(self) -> Density:
        return self._target.logp(self._target.touched(self._names))

    @cached_property
    def _positions(self) -> np.ndarray:
        """Those of the step's variables in a state."""
        return self._target.layout.positions(self._names)

    @cached_property
    def _position(self) -> int:
        """That of a step's one scalar."""
        return int(self._positions[0])

    def _reset(self) -> None:
        self._count = 0

    @abstractmethod
    def _move(self, state: State) -> Moved:
        """One update. If nothing moves, it returns the same array."""

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """Update one of PyMC's points."""
        coordinates = self._target.coordinates
        self._target.refresh()
        state = coordinates.from_pymc(point)
        with np.errstate(all="ignore"):
            moved, statistics = advance(self, state)
        return point if moved is state else point | coordinates.to_pymc(moved), [statistics]

    @property
    def _gain(self) -> float:
        """How far to adapt in this step."""
        return (self._count + 1) ** -0.5 if self.tune else 0.0

    def _accepts(self, log_ratio: Any) -> Any:
        """Metropolis and Hastings's decision, for one ratio or for each of several."""
        count = len(log_ratio) if isinstance(log_ratio, np.ndarray) else None
        return -self.rng.standard_exponential(count) < log_ratio

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._names)})"


def advance(step: Step, state: State) -> Moved:
    """Update a state. NumPy's warnings should be off, since proposals may be invalid."""
    step._count += step.tune
    return step._move(state)


def replaced(state: State, where: int | slice | np.ndarray, values: Any) -> State:
    """A copy with other values in some positions."""
    moved = state.copy()
    moved[where] = values
    return moved


def is_discrete(variable: Tensor) -> bool:
    return not variable.dtype.startswith("float")


# Running whole chains of steps. `pm.sample` would spend about as long on each draw as they do.


_BETWEEN_REPORTS = 50  # sweeps
# A fork inherits the compiled code, but only Linux forks safely. Elsewhere loky starts the workers,
# since those that Python spawns would run the user's script again. `joblib.Parallel` would wait for
# ever on a fork that the system has killed.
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
