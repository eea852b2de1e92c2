"""What makes an update a PyMC step."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from zoo.backend import BlockedStep, Tensor
from zoo.steps._target import Density, State, target_of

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
