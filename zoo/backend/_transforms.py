"""Random variables whose transform is set by the Laplace approximation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.rewriting import logprob_rewrites_db
from pytensor.graph import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer, graph_rewriter, in2out, node_rewriter

from custom_ops import KernelOp
from zoo.backend._evaluate import Tensor, interpreted
from zoo.backend._internals import SymbolicRandomVariable, Transform, support_points


class FittedTransform(Transform):
    """A transform that reads shared arrays, and under which the posterior is centred on zero.

    The arrays are not constants, since each data set would then compile anew. Nor are they inputs
    of the variable, since PyMC's predictive sampling would take them for changed data.
    """

    preparation: Any = None
    """The `Preparation` that fills the arrays, once the model is complete."""

    def ready(self) -> None:
        """Call this before building a graph that reads the arrays."""
        if self.preparation:
            self.preparation.ensure()

    def arrays(self) -> list[Tensor]:
        """The shared variables that the transform reads."""
        raise NotImplementedError

    def zero(self) -> Tensor:
        """Zero, in the shape of the transformed value."""
        raise NotImplementedError


class FittedTransformRV(SymbolicRandomVariable):
    """A variable whose extra inputs show other parameters to its `transform`."""

    transform: Any


def transformed(model: pm.Model, given: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """The transformed value of each free variable, in terms of a tensor `given` for each."""
    values = []
    for rv, value in given.items():
        transform = model.rvs_to_transforms[rv]
        values.append(transform.forward(value, *rv.owner.inputs) if transform else value)
    return clone_replace(values, dict(given))


def to_values(model: pm.Model, rvs: Sequence[Tensor]) -> Callable[..., list[np.ndarray]]:
    """A function from all the free variables, in this order, to their transformed values."""
    given = {rv: rv.type() for rv in rvs}
    return interpreted(list(given.values()), transformed(model, given))


@support_points.register(FittedTransformRV)
def _start(op: FittedTransformRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return op.transform.backward(op.transform.zero(), *inputs)


@node_rewriter([FittedTransformRV])
def _declare_arrays(fgraph: Any, node: Any) -> None:
    # PyMC applies transforms in a graph that refuses any input it has not been told of.
    for array in node.op.transform.arrays():
        if array not in fgraph.inputs:
            fgraph.add_input(array)


@graph_rewriter
def _merge_kernels(fgraph: Any) -> None:
    # PyMC builds a transform's graph anew for each use. Unless the copies are merged before they
    # are differentiated, each gradient runs the smoother several times.
    if any(isinstance(node.op, KernelOp) for node in fgraph.apply_nodes):
        MergeOptimizer().rewrite(fgraph)


logprob_rewrites_db.register("svzoo_merge_kernels", _merge_kernels, "cleanup", position=1000)
logprob_rewrites_db.register("svzoo_declare_arrays", in2out(_declare_arrays), "basic", position=100)


def snapshot_of(model: pm.Model) -> pm.Model:
    """The same variables in new containers. `copy` would clone the variables too."""
    snapshot = object.__new__(type(model))
    for name, x in vars(model).items():
        held = list(x) if isinstance(x, list) else dict(x) if isinstance(x, dict) else x
        vars(snapshot)[name] = held
    return snapshot
