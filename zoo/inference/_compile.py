"""A model's log density as one compiled function of a flat vector.

nutpie's own route compiles the data's shapes into the function and then wraps it, uncached, on
every call. This one is free of shapes, so after the first fit of a model it loads from disk.
"""

from collections import deque
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph import graph_replace, rewrite_graph
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

from zoo.models._evaluate import Tensor
from zoo.models._guided import to_values
from zoo.models._path import PathRV

type _Compiled = tuple[Callable[..., Any], list[int]]

# Rewriting a graph takes seconds, even when its machine code is on disk.
_RECENT: deque[tuple[list[Tensor], list[Tensor], _Compiled]] = deque(maxlen=8)


class CompiledModel:
    """The log density with its gradient, and what to record of a draw.

    Attributes
    ----------
    size
        The length of a point: every transformed free variable, flattened.
    start_density
        The log density at the initial point.
    scalars
        How many scalar variables a point starts with.
    recorded, scored, priors
        The names of the variables, pointwise log likelihoods and log priors that `record` returns.
    """

    # With fast math, rounding differs between fresh and cached code, and so would seeded draws.
    @pytensor.config.change_flags(numba__fastmath=False)
    def __init__(self, model: pm.Model, scored: list[str]) -> None:
        if model.discrete_value_vars:
            names = ", ".join(value.name for value in model.discrete_value_vars)
            raise ValueError(f"NUTS cannot sample the discrete variables {names}. Use pm.sample.")
        # Scalars first, so that their places in the point do not depend on the data.
        self._values = sorted(model.value_vars, key=lambda value: value.ndim)
        start = make_initial_point_fn(model=model, return_transformed=True)(0)
        self._pieces = [start[value.name] for value in self._values]
        self.size = sum(x.size for x in self._pieces)
        self.scalars, self._model = sum(not x.ndim for x in self._pieces), model
        kept = model.free_RVs + model.deterministics
        self.recorded, self.scored = [variable.name for variable in kept], scored

        variables = model.basic_RVs + model.potentials
        terms = dict(
            zip((x.name for x in variables), model.logp(variables, sum=False), strict=True)
        )
        logp = pt.add(*(term.sum() for term in terms.values()))
        extras = model.replace_rvs_by_values(kept) + [terms[name] for name in scored]
        parameters = [rv for rv in model.free_RVs if not isinstance(rv.owner.op, PathRV)]
        self.priors = [rv.name for rv in parameters]
        extras += model.logp(parameters, jacobian=False, sum=False) if parameters else []
        outputs = rewrite_graph([logp, *extras], include=("merge",), clone=True)
        shared = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
        with model:
            self._function, used = _compiled(self._values, shared, outputs)
        shapes = np.array([n for x in self._pieces for n in x.shape], dtype=np.int64)
        self._arrays = (shapes, *(np.array(shared[i].get_value(), order="C") for i in used))
        self.start_density = self.density(self.start())[0]

    def start(self, seed: int | None = None) -> np.ndarray:
        """The model's initial point, with a uniform jitter if a seed is given."""
        point = np.concatenate([x.ravel() for x in self._pieces])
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

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        outputs = self._function(point, *self._arrays)
        return float(outputs[0]), outputs[1]

    def record(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        """The `recorded` variables, the `scored` log likelihoods, then the log `priors`."""
        return self._function(point, *self._arrays)[2:]


def _compiled(values: list[Tensor], shared: list[Tensor], outputs: list[Tensor]) -> _Compiled:
    """`_compile`, unless the same graph has been compiled lately, as for other data."""
    inputs = [*values, *shared]
    for known_inputs, known_outputs, compiled in list(_RECENT):
        alike = [x.type for x in inputs + outputs] == [x.type for x in known_inputs + known_outputs]
        if alike and equal_computations(outputs, known_outputs, inputs, known_inputs):
            return compiled
    compiled = _compile(values, shared, outputs)
    _RECENT.append((inputs, outputs, compiled))
    return compiled


def _compile(values: list[Tensor], shared: list[Tensor], outputs: list[Tensor]) -> _Compiled:
    """A function of the point, its pieces' lengths and some of `shared`, and their positions."""
    point, lengths = pt.dvector("point"), pt.lvector("lengths")
    pieces, offset, axis = {}, 0, 0
    for value in values:
        shape = [lengths[axis + i] for i in range(value.ndim)]
        count = pt.prod(shape) if value.ndim > 1 else shape[0] if shape else 1
        piece = point[offset : offset + count].reshape(shape) if shape else point[offset]
        pieces[value] = value.type.filter_variable(piece)
        offset, axis = offset + count, axis + value.ndim

    logp, *extras = rewrite_graph(outputs, include=("canonicalize", "stabilize"), clone=True)
    gradient = pt.concatenate([x.ravel() for x in pt.grad(logp, values)])
    outputs = graph_replace([logp, gradient, *extras], pieces)
    function = compile_graph([point, lengths], outputs, mode="NUMBA", on_unused_input="ignore")
    return _without_gil(function.vm.jit_fn), [shared.index(x) for x in function.get_shared()]


def _without_gil(jitted: Any) -> Callable[..., Any]:
    """The same function, compiled so that chains can run it in parallel threads."""
    cached = jitted.py_func in CACHED_SRC_FUNCTIONS
    return numba.njit(nogil=True, cache=cached)(jitted.py_func)
