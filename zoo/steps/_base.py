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


class Step(BlockedStep):
    """A subclass's `_move` updates a state. What it adapts while tuning is reset by `_reset`."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"accepted": (np.float64, [])}
    default_tune_steps = 1000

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
        free = [rv.name for rv in model.free_RVs if rv.dtype.startswith("float")]
        if not listed or not set(self._names) <= set(free):
            raise ValueError(f"A step needs some of the model's free variables: {', '.join(free)}")
        self.vars = [model.rvs_to_values[model[name]] for name in self._names]
        self._target, self.rng, self.tune = target_of(model), np.random.default_rng(), True
        self._reset()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune = tune > 0
        self._reset()

    @cached_property
    def _logp(self) -> Density:
        return self._target.logp(self._target.touched(self._names))

    def _reset(self) -> None:
        self._count = 0

    @abstractmethod
    def _move(self, state: State) -> tuple[State, dict[str, float]]:
        """The next state, and the step's statistics."""

    def step(self, point: State) -> tuple[State, list[dict[str, float]]]:
        """Update one of PyMC's points."""
        self._count += self.tune
        with np.errstate(all="ignore"):
            state = self._target.state(point)
            moved, statistics = self._move(state)
            return point if moved is state else point | self._target.point(moved), [statistics]

    @property
    def _gain(self) -> float:
        """How far to adapt in this step."""
        return (self._count + 1) ** -0.5 if self.tune else 0.0

    def _accepts(self, log_ratio: Any) -> Any:
        """Metropolis and Hastings's decision, for one ratio or for each of several."""
        return np.log(self.rng.random(np.shape(log_ratio))) < log_ratio

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._names)})"
