"""The transport map for the scalar parameters of a model that a user wrote.

A zoo model's parameters have the map as their transforms. A user's have PyMC's, which stay as they
are. So the same map is put in front of those, in the density that NUTS and the Laplace
approximation see.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace
from pytensor.graph.traversal import applys_between, graph_inputs

from zoo.backend import (
    FittedTransformRV,
    Tensor,
    at_start,
    depends_on,
    flatten,
    frozen,
    interpreted,
    sources_of,
    substitute,
    why_no_gradient,
)
from zoo.equations import CORRELATION, POSITIVE, REAL, Parameter, Values
from zoo.transport._coordinates import Coordinate
from zoo.transport._identified import identified
from zoo.transport._surrogate import features_of
from zoo.transport._whitening import Whitening

_MOST_SCALARS = 30  # the map's graph grows as their square


@dataclass(frozen=True)
class _PricerArguments:
    """The features of a model's pricers, as a function of its parameters."""

    vector: Tensor
    variables: Mapping[str, Tensor]

    def __call__(self, p: Values) -> Tensor:
        return substitute(self.vector, {rv: getattr(p, x) for x, rv in self.variables.items()})


class Transport:
    """From standard normals, which take the places of the parameters' transformed values.

    Attributes
    ----------
    whitening
        The map, which the Laplace approximation sets.
    names
        Those of the parameters that it covers: the scalars with constant bounds.
    """

    def __init__(self, model: pm.Model) -> None:
        coordinates = [] if why_no_gradient(model) else _coordinates(model)
        variables = {x.parameter.name: model[x.parameter.name] for x in coordinates}
        if len(coordinates) and (features := _features(model, variables)) is not None:
            coordinates = identified(_PricerArguments(features, variables), coordinates)
        self.whitening = Whitening(Values(), coordinates, variables)
        self.names = [each.parameter.name for each in self.whitening.free]
        self._normals = [pt.dscalar() for _ in self.names]
        self._values, self._log_jacobian, parents = [], pt.zeros((), "float64"), list[Tensor]()
        for name, each, z in zip(self.names, self.whitening.free, self._normals, strict=True):
            whitened, rv = self.whitening.transform(each), variables[name]
            setattr(self.whitening.p, name, rv)
            value, log_slope = whitened.value(z, [None, *parents])
            parents.append(value)
            if transform := model.rvs_to_transforms[rv]:
                value = transform.forward(value, *rv.owner.inputs)
                log_slope -= transform.log_jac_det(value, *rv.owner.inputs)
            self._values.append(value)
            self._log_jacobian += log_slope

    def covers(self, model: pm.Model) -> bool:
        """Whether a model, which may be a changed copy, still has all the parameters free."""
        return set(self.names) <= {rv.name for rv in model.free_RVs}

    def pull_back(self, model: pm.Model, graphs: Sequence[Tensor]) -> list[Tensor]:
        """A log density and other graphs, in which each value variable stands for its normal."""
        own = [model.rvs_to_values[model[name]] for name in self.names]
        logp, *others = clone_replace(list(graphs), dict(zip(own, self._values, strict=True)))
        moved = [logp + self._log_jacobian, *others]
        return clone_replace(moved, dict(zip(self._normals, own, strict=True)))

    def conditionals(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each transformed value: its centre, and its standard deviation given the others."""
        at, count = interpreted(self._normals, [flatten(self._values)]), len(self.names)
        centre = at(*np.zeros(count))[0]
        jacobian = np.reshape([at(*z)[0] - centre for z in 1e-3 * np.eye(count)], (count, count))
        spread = (np.sum(np.linalg.pinv(1e3 * jacobian) ** 2, axis=1) + 1) ** -0.5
        return {name: (centre[[i]], spread[[i]]) for i, name in enumerate(self.names)}


def _coordinates(model: pm.Model) -> list[Coordinate]:
    paths = [rv for rv in model.free_RVs if isinstance(rv.owner.op, FittedTransformRV)]
    scalars = [rv for rv in model.free_RVs if not rv.ndim and rv.dtype == "float64"]
    scalars = [rv for rv in scalars if not depends_on(rv, paths)]
    found = []
    for rv, start in zip(scalars, at_start(model, scalars), strict=True):
        if (support := _support(model, rv)) and support[0] < start < support[1]:
            domain = support if support == CORRELATION else POSITIVE if support[0] >= 0 else REAL
            found.append(Coordinate(Parameter(rv.name, "", domain, 0.0), support, float(start)))
    return found[:_MOST_SCALARS]


def _support(model: pm.Model, rv: Tensor) -> tuple[float, float] | None:
    """What a variable's transform maps the line to, unless other variables or data move it."""
    if not (transform := model.rvs_to_transforms[rv]):
        return REAL
    limits = [pt.constant(x, dtype="float64") for x in REAL]
    ends = [transform.backward(x, *rv.owner.inputs) for x in limits]
    # A random variable reads a shared generator, so this finds other variables as well as data.
    if any(isinstance(x, SharedVariable) for x in graph_inputs(ends)):
        return None
    with np.errstate(all="ignore"):  # a periodic transform has no limits
        low, high = sorted(map(float, interpreted([], ends)()))
    return (low, high) if low < high else None


def _features(model: pm.Model, variables: Mapping[str, Tensor]) -> Tensor | None:
    """Those of every pricer whose law depends on these variables alone, end to end."""
    found = []
    for node in applys_between(model.free_RVs, model.observed_RVs + model.potentials):
        features = features_of(node.op, *node.inputs[3:])
        if features is not None and {*sources_of([features], model.free_RVs)} <= {
            *variables.values()
        }:
            found.append(frozen(features, model.free_RVs))
    return flatten(found) if found else None
