"""A model's density in the units of its variables."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pymc as pm
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors

from zoo.backend import Tensor, at_start, interpreted, log_terms, to_values
from zoo.blocks import PathRV
from zoo.equations import Values

type State = dict[str, np.ndarray]
"""The value of each free variable, by name."""
type Density = Callable[[State], float]


class Target:
    """What the steps on one model share."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.inputs = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        self._start: State | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Target, (self.model,)

    @cached_property
    def terms(self) -> dict[str, Tensor]:
        """The pointwise log density of each variable and potential."""
        return log_terms(self.model, self.inputs)

    def at(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Expressions in the model's variables, as expressions in a state."""
        return clone_replace(list(graphs), self.inputs) if graphs else []

    def function(
        self, outputs: Sequence[Tensor], *extra: Tensor
    ) -> Callable[..., list[np.ndarray]]:
        """From a state and any extra values to these expressions."""
        function, names = interpreted([*self.inputs.values(), *extra], outputs), self.names
        return lambda state, *values: function(*(state[name] for name in names), *values)

    @property
    def names(self) -> list[str]:
        return [rv.name for rv in self.inputs]

    def touched(self, names: Iterable[str]) -> list[str]:
        """The terms that depend on any of these variables."""
        moved = {self.inputs[self.model[name]] for name in names}
        return [name for name, term in self.terms.items() if moved & set(ancestors([term]))]

    def logp(self, terms: Iterable[str]) -> Density:
        """The sum of some terms, with minus infinity for NaN."""
        function = self.function([self.terms[name] for name in terms])

        def total(state: State) -> float:
            value = float(sum(term.sum() for term in function(state)))
            return value if value < np.inf else -np.inf

        return total

    @cached_property
    def path(self) -> tuple[Any, Tensor, Values]:
        """The path's Op, and its time steps and parameters in terms of a state."""
        for rv in self.inputs:
            if isinstance(op := rv.owner.op, PathRV) and not op.specification.terms:
                return op, *op.unpack([None, *self.at(rv.owner.inputs[1:])])
        raise ValueError("This step needs one of the zoo's own models, with its path v free")

    @cached_property
    def _maps(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        rvs = list(self.inputs)
        natural = interpreted(self.model.value_vars, self.model.replace_rvs_by_values(rvs))
        return natural, to_values(self.model, rvs)

    @property
    def is_transformed(self) -> bool:
        return any(self.model.rvs_to_transforms[rv] for rv in self.inputs)

    def start(self) -> State:
        """The model's initial values."""
        if self._start is None:
            values = at_start(self.model, self.model.free_RVs)
            self._start = dict(zip(self.names, values, strict=True))
        return self._start

    def state(self, point: State) -> State:
        """From one of PyMC's points."""
        values = [point[value.name] for value in self.model.value_vars]
        values = self._maps[0](*values) if self.is_transformed else values
        return dict(zip(self.names, values, strict=True))

    def point(self, state: State) -> State:
        """The inverse of `state`."""
        values = [np.asarray(state[name]) for name in self.names]
        values = self._maps[1](*values) if self.is_transformed else values
        return dict(zip((value.name for value in self.model.value_vars), values, strict=True))


_IN_USE: WeakValueDictionary[tuple[int, int], Target] = WeakValueDictionary()


def target_of(model: pm.Model) -> Target:
    """One for all the steps on a model, as long as no variable is added to it."""
    return _IN_USE.setdefault((id(model), len(model.named_vars)), Target(model))
