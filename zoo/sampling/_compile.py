"""A model's log density as one compiled function of a flat vector.

nutpie's own route compiles the data's shapes into the function and then wraps it, uncached, on
every call. This one is free of shapes, so after the first fit of a model it loads from disk.
"""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import asdict, dataclass, field, is_dataclass
from hashlib import sha256
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs, toposort

from zoo._process import source_is_current
from zoo.backend import (
    GRAPHS,
    Tensor,
    code_hash,
    compile_graph,
    depends_on,
    make_initial_point_fn,
    to_values,
    why_no_gradient,
)
from zoo.blocks import PathRV, is_as_built, specification_of
from zoo.equations import InverseWishart, Prior, ProductPrior
from zoo.sampling._pieces import Density
from zoo.transport import (
    Functions,
    Priced,
    Wanted,
    fitted_transforms,
    interpret,
    is_exact,
    preparations_of,
    shared_of,
    transport_of,
)

# A fingerprint of a zoo model, by which its machine code is found without building its graph.


_BUILDERS = ("backend", "ops", "equations", "transport", "blocks", "models", "steps", "sampling")


def is_plain(model: pm.Model) -> bool:
    """Whether a model's specification says all about it."""
    spec, known = specification_of(model), (float, list, Prior, ProductPrior, InverseWishart)
    return bool(spec and is_as_built(model) and all(type(x) in known for x in spec.priors.values()))


def fingerprint(model: pm.Model, shared: Sequence[Tensor]) -> str | None:
    """A hash of all that the density's graph depends on.

    None if a user's code may take part, or svzoo's own has changed on disk since it was imported.
    """
    spec = specification_of(model)
    if not (spec and is_plain(model) and source_is_current()):
        return None
    priors = [x for x in spec.priors.values() if not isinstance(x, float | list)]
    # The variables' graph shows neither their transforms nor the densities of custom laws.
    geometry = [spec.geometry.of(x.name) for x in spec.parameters]
    shifts = [x if is_dataclass(x.shift) else x.power for x in geometry]
    domains = [(x.name, x.domain) for x in spec.parameters]
    choices = spec.dynamics.record(), spec.geometry.square_root_like, spec.transition, spec.feller
    arrays = [(x.name, x.type) for x in shared]
    graph = list(graph_lines(model.basic_RVs + model.deterministics))
    parts = (
        code_hash(*_BUILDERS),
        priors,
        domains,
        shifts,
        choices,
        asdict(spec.errors),
        arrays,
        graph,
    )
    return sha256(repr(parts).encode()).hexdigest()


def graph_lines(outputs: Sequence[Tensor]) -> Iterator[Any]:
    """A graph as values with a stable `repr`, its constants included."""
    numbers: dict[Tensor, int] = {}
    for x in graph_inputs(outputs):
        numbers[x] = len(numbers)
        value = x.data if isinstance(x, Constant) else None
        yield str(x.type), value.tobytes() if isinstance(value, np.ndarray) else value
    for node in toposort(outputs):
        yield str(node.op), [numbers[x] for x in node.inputs]
        numbers |= {x: len(numbers) + i for i, x in enumerate(node.outputs)}
        yield from graph_lines(getattr(node.op, "inner_outputs", []))


# A model's log density as one compiled function of a flat vector.


_AT_ONCE = 32  # points, since handing one to a thread takes about as long as its density


class CompiledModel:
    """The log density with its gradient, and what to record of a draw.

    If `transported`, a point holds the normals of a user's `Transport` in place of the transformed
    values of its parameters.

    Attributes
    ----------
    size
        The length of a point: every transformed free variable, flattened.
    scalars
        How many scalar variables a point starts with.
    recorded, scored
        The names of the variables and of the pointwise log likelihoods that `record` returns.
    is_standard
        Whether the Laplace approximation makes the posterior of a point about standard normal.
    is_transported
        Whether it holds any such normals.
    has_gradient
        Or else the gradient is NaN.
    key
        The model's fingerprint, if it has one.
    table
        That of the surrogate prices in use. It is empty while prices are true.
    """

    def __init__(self, model: pm.Model, transported: bool = False) -> None:
        self.has_gradient = not why_no_gradient(model)
        # Scalars first, so that their places in the point do not depend on the data.
        self._model, self._values = model, sorted(model.value_vars, key=lambda value: value.ndim)
        self.table = np.empty(0)
        self.scalars = sum(not value.ndim for value in self._values)

        transforms = fitted_transforms(model)
        for transform in transforms:
            transform.ready()
        transport = transport_of(model) if transported else None
        self._covered = transport.names if transport else []
        self.is_transported = bool(self._covered)
        self.is_standard = len(transforms) + len(self._covered) == len(model.free_RVs)
        self.key = fingerprint(model, shared_of(model))
        self._start = self._zero_start() if is_plain(model) else self._any_start()
        self.size = sum(x.size for x in self._start)
        free = [model.values_to_rvs[value] for value in self._values]
        self._density = Density(model, free, self._start, transport, self.has_gradient, self.key)
        self._records, self._end = self._density.records, 2 + len(self._density.records)
        self.recorded = [name for group, name in self._records if group == "posterior"]
        self.scored = [name for group, name in self._records if group == "log_likelihood"]

    @property
    def owners(self) -> np.ndarray:
        """The name of the variable at each position of a point."""
        names = [self._model.values_to_rvs[value].name for value in self._values]
        return np.repeat(names, [x.size for x in self._start])

    def _zero_start(self) -> list[np.ndarray]:
        """Zeros, since the Laplace approximation centres every variable."""
        model = self._model
        dims = [model.named_vars_to_dims.get(model.values_to_rvs[x].name) for x in self._values]
        return [np.zeros([len(model.coords[name]) for name in each or ()]) for each in dims]

    def _any_start(self) -> list[np.ndarray]:
        start = make_initial_point_fn(model=self._model, return_transformed=True)(0)
        # The smoother suits the Laplace approximation's mode. Far from there a path may explode.
        modes = {
            x: y[0] for each in preparations_of(self._model) for x, y in each.unwhitened.items()
        }
        modes |= dict.fromkeys(self._covered, np.zeros(()))
        named = ((self._model.values_to_rvs[x].name, start[x.name]) for x in self._values)
        return [modes[name].reshape(x.shape) if name in modes else x for name, x in named]

    def for_laplace(self, wanted: Wanted) -> Functions:
        """The Laplace approximation's functions, compiled. The tensors must all be `recorded`."""
        order = [wanted.inputs.index(value) for value in self._values]
        ends = np.cumsum([x.size for x in self._start])

        def call(*values: np.ndarray) -> tuple[np.ndarray, ...]:
            self._density.refresh()
            return self.evaluate(np.hstack([np.ravel(values[i]) for i in order], dtype=float))

        def density(*values: np.ndarray) -> list[np.ndarray]:
            logp, gradient, *_ = call(*values)
            slopes = dict(zip(order, np.split(gradient, ends), strict=False))
            return [logp, *(slopes[i] for i in range(len(values)))]

        def recorded(values: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
            return dict(zip(self.recorded, call(*values)[2:], strict=False))

        def paths(*values: np.ndarray) -> list[np.ndarray]:
            found = recorded(values)
            return [found[path.name] for path in wanted.paths]

        def vectors(*values: np.ndarray) -> list[np.ndarray]:
            found = recorded(values)
            return [np.hstack([[], *(found[x.name] for x in each)]) for each in wanted.values]

        return Functions(density, paths, vectors)

    def start(self, seed: int | None = None) -> np.ndarray:
        """The model's initial point, with a uniform jitter if a seed is given."""
        point = np.concatenate([x.ravel() for x in self._start], dtype=float)
        if seed is None:
            return point
        return point + np.random.default_rng(seed).uniform(-1, 1, self.size)

    def points(self, posterior: xr.Dataset) -> np.ndarray:
        """Draws of the model's variables as points, with the axes (chain, draw, position)."""
        rvs = [self._model.values_to_rvs[value] for value in self._values]
        if missing := [rv.name for rv in rvs if rv.name not in posterior]:
            raise ValueError(f"The fit is not of this model: it has no draws of {missing[0]}")
        forward = to_values(self._model, rvs)
        draws = [posterior[rv.name].transpose("chain", "draw", ...).to_numpy() for rv in rvs]
        rows = [forward(*(x[i] for x in draws)) for i in np.ndindex(draws[0].shape[:2])]
        flat = [np.concatenate([x.ravel() for x in row]) for row in rows]
        return np.reshape(flat, (*draws[0].shape[:2], self.size))

    def groups(self, records: Sequence[np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
        """Arrays of what `record` returns, by ArviZ's group and by name."""
        groups: dict[str, dict[str, np.ndarray]] = {}
        for (group, name), array in zip(self._records, records, strict=False):
            groups.setdefault(group, {})[name] = array
        return groups

    def evaluate(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        """What `density` returns, and then what `record` does."""
        outputs = self._density(point, self.table)
        return outputs[: self._end] + outputs[self._end + 1 :: 3]

    def is_exact(self, records: Sequence[np.ndarray]) -> np.ndarray:
        """For each draw among arrays of what `record` returns: whether its prices are true."""
        by_pricer = [x.reshape(-1, x.shape[-1]) for x in records[self._end - 2 :]]
        return np.array([is_exact(self.table, draw) for draw in zip(*by_pricer, strict=True)])

    def priced(self, point: np.ndarray) -> tuple[float, list[Priced]]:
        """The true log density, and the work of each pricer that can have a surrogate."""
        outputs = self._density(point, self.table[:0])
        return float(outputs[0]), [Priced(*x) for x in batched(outputs[self._end :], 3)]

    def with_table(self, table: np.ndarray) -> "CompiledModel":
        """The same model under other surrogate prices."""
        other = copy(self)
        other.table = table
        return other

    def empty_records(self, *leading: int) -> list[np.ndarray]:
        """Room for what `record` returns. The many log likelihoods get single precision."""
        single = range(len(self.recorded), len(self.recorded) + len(self.scored))
        record = [np.asarray(x) for x in self.record(self.start())]
        kinds = [x.dtype if x.dtype.kind in "iu" else np.dtype("f8") for x in record]
        return [
            np.empty((*leading, *x.shape), "f4" if i in single else kinds[i])
            for i, x in enumerate(record)
        ]

    def features(self, records: Sequence[np.ndarray]) -> np.ndarray:
        """The pricers' features among arrays of what `record` returns, side by side."""
        return np.concatenate(records[self._end - 2 :], axis=-1)

    def at_each(
        self, points: np.ndarray, cores: int, records: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """Each result of `evaluate` at `points`, with the same leading axes.

        Any `records` are overwritten, which saves their memory.
        """
        leading = points.shape[:2]
        records = records or self.empty_records(*leading)
        arrays = [np.empty(leading), np.empty_like(points), *records]

        def fill(indices: Sequence[tuple[int, ...]]) -> None:
            for index in indices:
                for array, value in zip(arrays, self.evaluate(points[index]), strict=True):
                    array[index] = value

        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(fill, batched(np.ndindex(leading), _AT_ONCE)))
        return arrays

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        outputs = self.evaluate(point)
        return float(outputs[0]), outputs[1]

    def record(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        """The `recorded` variables, the `scored` log likelihoods and the log priors.

        After those come the features of each pricer that can have a surrogate.
        """
        return self.evaluate(point)[2:]


# Making a model ready to sample: its Laplace approximation, on the compiled density where that will
# do.


@dataclass(frozen=True)
class Start:
    """Where a fit to overlapping data ended up."""

    parameters: Mapping[str, Any] = field(default_factory=dict)
    v: pd.DataFrame | None = None
    """By date, with a column for each factor."""


def prepare(model: pm.Model, start: Start | None = None, searches: int = 1) -> None:
    """Fit the transforms in the way that the model alone decides, so that seeded draws repeat.

    So many independent `searches` look for the posterior's mode.
    """

    def compiled(_: pm.Model, wanted: Wanted) -> Functions:
        return CompiledModel(model).for_laplace(wanted)

    start, changed = start or Start(), not is_as_built(model)
    with GRAPHS:
        for each in preparations_of(model):
            if not (each.has_run(interpreted=changed) and each.searches == searches):
                scattered = _scattered(each.model, searches - 1)
                each.run(interpret if changed else compiled, start.v, start.parameters, scattered)


def _scattered(model: pm.Model, count: int) -> list[dict[str, np.ndarray]]:
    """Draws from the priors, without the tails, where pricing can take seconds."""
    if not (count and (drawn := prior_draws_of(model, 40, [x.name for x in model.free_RVs]))):
        return []
    inner = {name: x.clip(*np.quantile(x, [0.15, 0.85], axis=0)) for name, x in drawn.items()}
    return [{name: x[i % 40] for name, x in inner.items()} for i in range(count)]


def prior_draws_of(model: pm.Model, count: int, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Of those among these variables that no path moves, unless some prior has no draws."""
    paths = [rv for rv in model.free_RVs if isinstance(rv.owner.op, PathRV)]
    drawn = [model[name] for name in names if not depends_on(model[name], paths)]
    try:
        with np.errstate(all="ignore"):
            draw = compile_graph([], drawn, 0, "FAST_COMPILE")
            columns = zip(*(draw() for _ in range(count)), strict=True)
    except (NotImplementedError, ZeroDivisionError):
        # A flat prior, a user's that has only a density, or one so vague that its draws overflow.
        return {}
    return {x.name: np.array(column) for x, column in zip(drawn, columns, strict=True)}
