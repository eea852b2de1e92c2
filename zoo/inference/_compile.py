"""A model's log density as one compiled function of a flat vector.

nutpie's own route compiles the data's shapes into the function and then wraps it, uncached, on
every call. This one is free of shapes, so after the first fit of a model it loads from disk.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import graph_replace, rewrite_graph
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS


class CompiledModel:
    """The log density with its gradient, and what to record of a draw.

    Attributes
    ----------
    size
        The length of a point: every transformed free variable, flattened.
    start_density
        The log density at the initial point.
    recorded, scored
        The names of the variables and of the pointwise log likelihoods that `record` returns.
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
        kept = model.free_RVs + model.deterministics
        self.recorded, self.scored = [variable.name for variable in kept], scored

        point, lengths = pt.dvector("point"), pt.lvector("lengths")
        pieces, offset, axis = {}, 0, 0
        for value in self._values:
            shape = [lengths[axis + i] for i in range(value.ndim)]
            count = pt.prod(shape) if value.ndim > 1 else shape[0] if shape else 1
            piece = point[offset : offset + count].reshape(shape) if shape else point[offset]
            pieces[value] = value.type.filter_variable(piece)
            offset, axis = offset + count, axis + value.ndim

        variables = model.basic_RVs + model.potentials
        terms = dict(
            zip((x.name for x in variables), model.logp(variables, sum=False), strict=True)
        )
        logp = pt.add(*(term.sum() for term in terms.values()))
        extras = model.replace_rvs_by_values(kept) + [terms[name] for name in scored]
        merged = rewrite_graph([logp, *extras], include=("merge",), clone=True)
        logp, *extras = rewrite_graph(merged, include=("canonicalize", "stabilize"))
        gradient = pt.concatenate([x.ravel() for x in pt.grad(logp, self._values)])
        with model:
            outputs = graph_replace([logp, gradient, *extras], pieces)
            function = compile_graph(
                [point, lengths], outputs, mode="NUMBA", on_unused_input="ignore"
            )

        shapes = np.array([n for x in self._pieces for n in x.shape], dtype=np.int64)
        self._arrays = (
            shapes,
            *(np.array(x.get_value(), order="C") for x in function.get_shared()),
        )
        self._function = _without_gil(function.vm.jit_fn)
        self.start_density = self.density(self.start())[0]

    def start(self, seed: int | None = None) -> np.ndarray:
        """The model's initial point, with a uniform jitter if a seed is given."""
        point = np.concatenate([x.ravel() for x in self._pieces])
        if seed is None:
            return point
        return point + np.random.default_rng(seed).uniform(-1, 1, self.size)

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        outputs = self._function(point, *self._arrays)
        return float(outputs[0]), outputs[1]

    def record(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        """The `recorded` variables, then the `scored` log likelihoods."""
        return self._function(point, *self._arrays)[2:]


def _without_gil(jitted: Any) -> Callable[..., Any]:
    """The same function, compiled so that chains can run it in parallel threads."""
    cached = jitted.py_func in CACHED_SRC_FUNCTIONS
    return numba.njit(nogil=True, cache=cached)(jitted.py_func)
