"""A model's density in the units of its variables."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors

from zoo.backend import (
    FlatFunction,
    Graph,
    Tensor,
    at_start,
    flatten,
    interpreted,
    lengths_of,
    log_terms,
    merged,
    own_settings,
    transformed,
)
from zoo.blocks import PathRV, path_terms
from zoo.equations import Values
from zoo.equations.observations import SERIES
from zoo.transport import shared_of, with_surrogates

# Compiled functions of a model's variables, which stand end to end in one vector.


_REMEMBERED = 12  # more calls than any step makes before it comes back to the current state


class Layout:
    """Where each of some tensors stands in a vector, by its variable's name."""

    def __init__(self, tensors: Mapping[str, Tensor], examples: Sequence[np.ndarray]) -> None:
        self.tensors = dict(tensors)
        self.shapes = {name: np.shape(x) for name, x in zip(tensors, examples, strict=True)}
        self.slices, self.size = dict[str, slice](), 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def positions(self, names: Sequence[str]) -> np.ndarray:
        """Those of all the elements of these variables."""
        every = np.arange(self.size)
        return np.concatenate([every[:0], *(every[self.slices[name]] for name in names)])

    def join(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The vector, from a value for each tensor."""
        return np.concatenate([np.ravel(x) for x in values], dtype=float)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """The inverse of `join`."""
        return [
            vector[self.slices[name]].reshape(self.shapes[name]).astype(tensor.dtype)
            for name, tensor in self.tensors.items()
        ]


@dataclass
class Source:
    """What all the functions of one model are made from."""

    model: pm.Model
    table: np.ndarray
    """That of the surrogate prices, or empty for true ones."""
    key: str | None
    """The model's fingerprint, by which code is found without building its graph."""


class Function:
    """From a vector to some expressions' values, which must not be changed.

    It compiles at its first call, and remembers its last few results. Those still serve if only
    variables have moved that are not among the `inputs` named.
    """

    def __init__(
        self,
        source: Source,
        name: str,
        layout: Layout,
        outputs: Callable[[], Sequence[Tensor]],
        inputs: Sequence[str] | None = None,
    ) -> None:
        self._read = (
            None
            if inputs is None or len(inputs) == len(layout.slices)
            else layout.positions(inputs)
        )
        self._source, self._layout, self._outputs = source, layout, outputs
        self._key = source.key and f"{source.key}-{name}"
        self._code: FlatFunction | None = None
        self._held: list[np.ndarray] = []
        self._results: dict[bytes, tuple[np.ndarray, ...]] = {}

    def __call__(self, vector: np.ndarray) -> tuple[np.ndarray, ...]:
        results, code = self._results, self._code or self._compile(vector)
        key = (vector if self._read is None else vector.take(self._read)).tobytes()
        found = results.pop(key, None) or code(vector, self._source.table)
        results[key] = found
        if len(results) > _REMEMBERED:
            del results[next(iter(results))]
        return found

    def refresh(self) -> None:
        """Take up any other table, and any data that `pm.set_data` has replaced."""
        if self._code:
            current = [self._source.table, *(x.get_value(borrow=True) for x in self._code.shared)]
            if list(map(id, current)) != list(map(id, self._held)):
                self._held = current
                self._code.refresh()
                self._results.clear()

    @own_settings
    def _compile(self, vector: np.ndarray) -> FlatFunction:
        model, lengths = self._source.model, lengths_of(list(self._layout.shapes.values()))
        with model:
            self._code = FlatFunction(self._key, self._graph, shared_of(model), vector, lengths)
        self.refresh()
        return self._code

    def _graph(self) -> Graph:
        inputs, table = list(self._layout.tensors.values()), pt.dvector()
        outputs = merged(self._outputs())
        return Graph(inputs, table, with_surrogates(outputs, inputs, table, [])[: len(outputs)])


# Between the variables in their own units and the sampler's coordinates, which NUTS moves in.


class Coordinates:
    """A *point* has the transformed value of each variable, in the order of a state."""

    def __init__(
        self,
        source: Source,
        inputs: Mapping[Tensor, Tensor],
        of_states: Layout,
        start: Sequence[np.ndarray],
    ) -> None:
        self._model, self._rvs = source.model, list(inputs)
        self._is_plain = not any(self._model.rvs_to_transforms[rv] for rv in inputs)
        values = {rv.name: self._model.rvs_to_values[rv] for rv in inputs}
        forward = transformed(self._model, inputs)
        self.layout = Layout(values, interpreted(list(inputs.values()), forward)(*start))
        self._point = Function(source, "point", of_states, lambda: [flatten(forward)])
        self._state = Function(source, "state", self.layout, self._backward)
        self.functions = self._point, self._state

    def _backward(self) -> list[Tensor]:
        model, log_jacobian = self._model, pt.constant(0.0, dtype="float64")
        for rv in self._rvs:
            if transform := model.rvs_to_transforms[rv]:
                log_slope = transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs)
                log_jacobian += log_slope.sum()
        *variables, log_jacobian = model.replace_rvs_by_values([*self._rvs, log_jacobian])
        return [flatten(variables), log_jacobian]

    def point(self, state: np.ndarray) -> np.ndarray:
        return state if self._is_plain else self._point(state)[0]

    def state(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """With the log of the Jacobian, which a point's density has beside its state's."""
        if self._is_plain:
            return point, 0.0
        state, log_jacobian = self._state(point)
        return state, float(log_jacobian)

    def from_pymc(self, named: Mapping[str, np.ndarray]) -> np.ndarray:
        """The state at one of PyMC's points."""
        return self.state(self.layout.join([named[x.name] for x in self._values]))[0]

    def to_pymc(self, state: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `from_pymc`."""
        values = self.layout.split(self.point(state))
        return {x.name: value for x, value in zip(self._values, values, strict=True)}

    @property
    def _values(self) -> list[Tensor]:
        return list(self.layout.tensors.values())


# A model's density in the units of its variables.


type State = np.ndarray
"""The values of all the free variables, end to end. A state is never changed in place."""
type Density = Callable[[State], float]

_BY_DATE = ("v", "returns", "quotes", *(each.name for each in SERIES))


class Target:
    """What the steps on one model share.

    The density's terms are compiled in parts: the priors, those with the path and the returns, and
    all else. So a move that leaves the options alone does not price them.
    """

    def __init__(
        self, model: pm.Model, key: str | None = None, table: np.ndarray | None = None
    ) -> None:
        self.model = model
        self._source = Source(model, np.empty(0) if table is None else table, key)
        # Scalars first, so that their places do not depend on the data.
        ordered = sorted(model.free_RVs, key=lambda rv: model.rvs_to_values[rv].ndim)
        self.inputs = {rv: rv.type(name=rv.name) for rv in ordered}
        self.names = [rv.name for rv in ordered]
        self._functions: dict[str, Function] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Target, (self.model, self._source.key, self._source.table)

    @cached_property
    def _start(self) -> list[np.ndarray]:
        return at_start(self.model, list(self.inputs))

    @cached_property
    def layout(self) -> Layout:
        return Layout(dict(zip(self.names, self.inputs.values(), strict=True)), self._start)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self._source, self.inputs, self.layout, self._start)

    def start(self) -> State:
        """The model's initial values."""
        return self.layout.join(self._start)

    @cached_property
    @own_settings
    def terms(self) -> dict[str, Tensor]:
        """The pointwise log density of each variable and potential. A zoo path's is by date."""
        terms = log_terms(self.model, self.inputs)
        if self.has_zoo_path and "v" in self.names:
            op, dt, p = self.path
            first, steps = path_terms(op.transition, self.inputs[self.model["v"]], dt, p)
            terms["v"] = pt.concatenate([first[None], steps])
        return terms

    def at(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Expressions in the model's variables, as expressions in a state."""
        return clone_replace(list(graphs), self.inputs) if graphs else []

    def function(
        self, name: str, outputs: Callable[[], Sequence[Tensor]], inputs: list[str] | None = None
    ) -> Function:
        """From a state to some expressions, which their name identifies. See `Function`."""
        if name not in self._functions:
            self._functions[name] = Function(self._source, name, self.layout, outputs, inputs)
        return self._functions[name]

    def refresh(self) -> None:
        """Take up any data that `pm.set_data` has replaced."""
        for function in (*self._functions.values(), *self.coordinates.functions):
            function.refresh()

    def use_prices(self, table: np.ndarray) -> None:
        """Those of a surrogate's table, or the true ones if it is empty."""
        self._source.table = table
        self.refresh()

    @cached_property
    def _sources(self) -> dict[str, set[str]]:
        """The variables that each term depends on."""
        named = {tensor: rv.name for rv, tensor in self.inputs.items()}
        return {
            name: {named[x] for x in ancestors([term]) if x in named}
            for name, term in self.terms.items()
        }

    def touched(self, names: Iterable[str]) -> list[str]:
        """The terms that depend on any of these variables."""
        moved = set(names)
        return [name for name, sources in self._sources.items() if sources & moved]

    @cached_property
    def _parts(self) -> dict[str, list[str]]:
        """The names of each part's terms. The paths' has the priors of what they depend on."""
        free = {rv.name: isinstance(rv.owner.op, PathRV) for rv in self.inputs}
        priors = [name for name, is_path in free.items() if not is_path]
        paths = [name for name, is_path in free.items() if is_path]
        paths += [name for name in self.terms if name == "returns"]
        rest = [name for name in self.terms if name not in priors + paths]
        used = set[str]().union(*(self._sources[name] for name in paths))
        beside = [name for name in priors if name in used]
        return {"priors": priors, "paths": beside + paths, "rest": rest}

    def _outputs(self, part: str) -> list[Tensor]:
        """Each term's sum, and then the terms that go by date."""
        names = self._parts[part]
        totals = pt.stack([self.terms[name].sum().astype("float64") for name in names])
        return [totals, *(self.terms[name] for name in names if name in _BY_DATE)]

    def _part(self, part: str) -> Function:
        inputs = set().union(*(self._sources[name] for name in self._parts[part]))
        return self.function(part, lambda: self._outputs(part), sorted(inputs))

    def term(self, name: str) -> Function:
        """One term's sum, in a function that evaluates no other."""
        inputs = sorted(self._sources[name])
        return self.function(f"term of {name}", lambda: [self.terms[name].sum()], inputs)

    def logp(self, terms: Iterable[str]) -> Density:
        """The sum of some terms, with minus infinity for NaN."""
        wanted, plan = set(terms), []
        has_paths = wanted.intersection(self._parts["paths"]).difference(self._parts["priors"])
        order = ("paths", "priors", "rest") if has_paths else ("priors", "rest")
        for part in order:
            if positions := [i for i, name in enumerate(self._parts[part]) if name in wanted]:
                plan.append((self._part(part), positions))
                wanted.difference_update(self._parts[part])

        def logp(state: State) -> float:
            total = 0.0
            for function, positions in plan:
                sums = function(state)[0].tolist()
                for position in positions:
                    total += sums[position]
                if not -inf < total < inf:
                    return -inf
            return total

        return logp

    def interpreted(self, outputs: Sequence[Tensor]) -> Callable[[State], list[np.ndarray]]:
        """Like `function`, for a few calls that are not worth compiling."""
        function = interpreted(list(self.inputs.values()), outputs)
        return lambda state: function(*self.layout.split(state))

    def interpreted_logp(self, terms: Iterable[str]) -> Density:
        """The same for `logp`."""
        function = self.interpreted([self.terms[name] for name in terms])
        return lambda state: float(sum(term.sum() for term in function(state)))

    def pointwise(self, name: str) -> Callable[[State], np.ndarray]:
        """A term that goes by date."""
        part = next(part for part, names in self._parts.items() if name in names)
        position = 1 + [x for x in self._parts[part] if x in _BY_DATE].index(name)
        function = self._part(part)
        return lambda state: function(state)[position]

    def count_pricers(self) -> int:
        """How many calls of a pricer could have a surrogate."""
        outputs = merged(list(self.terms.values()))
        found = with_surrogates(outputs, list(self.inputs.values()), pt.dvector(), true=[])
        return (len(found) - len(outputs)) // 3

    @cached_property
    def has_zoo_path(self) -> bool:
        """Whether this is one of the zoo's own models of one factor, with its path free."""
        op = self.model["v"].owner.op if "v" in self.names else None
        return isinstance(op, PathRV) and not op.specification.terms

    @cached_property
    def path(self) -> tuple[Any, Tensor, Values]:
        """The path's Op, and its time steps and parameters in terms of a state."""
        if not self.has_zoo_path:
            raise ValueError("This step needs one of the zoo's own models, with its path v free")
        node = self.model["v"].owner
        return node.op, *node.op.unpack([None, *self.at(node.inputs[1:])])

    @property
    def kept_steps(self) -> Tensor | slice:
        """Those of a zoo path that have a return."""
        return self.model.named_vars.get("return_step", slice(None))

    def returns_by_step(self) -> tuple[Tensor, Tensor]:
        """For each step of a zoo path: its return, and 1 if that is known. Otherwise both are 0."""
        zeros, model = pt.zeros_like(self.path[1]), self.model
        kept = self.kept_steps
        return zeros[kept].set(model.rvs_to_values[model["returns"]]), zeros[kept].set(1.0)


_IN_USE: WeakValueDictionary[tuple[int, int], Target] = WeakValueDictionary()


def target_of(model: pm.Model, key: str | None = None) -> Target:
    """One for all the steps on a model, as long as no variable is added to it."""
    return _IN_USE.setdefault((id(model), len(model.named_vars)), Target(model, key))
