"""Parameters as the model's random variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Guide, GuidedRV, Tensor, add_dimension, change_dist_size, log_densities
from zoo.equations import (
    PARTS,
    REAL,
    InverseWishart,
    Parameter,
    PlainPrior,
    PriorLike,
    ProductPrior,
    Values,
    matrix_of,
    plain_prior,
)
from zoo.geometry import Coordinate, CovarianceCoordinate, Hints, Whitening


class _PriorRV(GuidedRV):
    """A parameter's prior. Its inputs are the plain distribution and the earlier parameters."""

    default_output = 0

    def dist_params(self, node: Any) -> Sequence[Tensor]:
        inputs = node.inputs[0].owner.inputs
        return [x for x in inputs if isinstance(x.type, pt.TensorType) and x.ndim == 0]


@log_densities.register(_PriorRV)
def _prior_logp(
    op: _PriorRV, values: Sequence[Tensor], prior: Tensor, *_: Tensor, **__: Any
) -> Tensor:
    return pm.logp(prior, values[0])


def add_parameters(
    records: Sequence[Parameter], priors: Mapping[str, PriorLike], hints: Hints
) -> Whitening:
    """Add parameters to the current model: random variables, or data for those that are fixed.

    They are the `p` of the result.
    """
    p, plains, coordinates = Values(), {}, list[Coordinate]()
    for record in records:
        prior: Any = priors[record.name]
        if isinstance(prior, float | list):
            setattr(p, record.name, pm.Data(record.name, np.array(prior), dims=dims_of(record)))
        elif isinstance(prior, InverseWishart):
            if record.name == PARTS[-1]:
                matrix = matrix_of(*(each for each in records if each.name in PARTS))
                plains[matrix.name] = PlainPrior(prior.distribution(), REAL, False, prior.scale)
                coordinates.append(CovarianceCoordinate.over(matrix, prior.buckets, prior.scale))
        elif plain := plain_prior(record, prior):
            plains[record.name] = plain
            hint = hints.of(record.name)
            record = replace(record, domain=REAL) if hint.is_linear else record
            coordinates.append(Coordinate(record, plain.support, plain.typical, hint))
        elif record.labels or record.limit:
            raise ValueError(f"In this model the prior of {record.name} cannot be hierarchical")
        else:
            coordinates.append(Coordinate(record, record.domain, hint=hints.of(record.name)))
    whitening = Whitening(p, coordinates, plains)
    for coordinate in whitening.free:
        name = coordinate.parameter.name
        prior = priors.get(name)
        if plain := plains.get(name):
            if isinstance(prior, ProductPrior):
                plain = replace(plain, distribution=prior.given(p))
            variable = _register(coordinate.parameter, plain, p, whitening.guide(coordinate))
        else:
            variable = prior.create_variable(name)
        setattr(p, name, variable)
    return whitening


def _register(record: Parameter, plain: PlainPrior, p: Values, guide: Guide) -> Tensor:
    prior = sized(plain.truncated(record, p), record)
    inputs = [prior, *vars(p).values()]
    inner = [x.type() for x in inputs]
    op = _PriorRV(inputs=inner, outputs=[inner[0].copy()], ndim_supp=0)
    op._print_name, op.guide = prior.owner.op._print_name, guide
    return pm.modelcontext(None).register_rv(
        op(*inputs), record.name, dims=dims_of(record), default_transform=guide
    )


def sized(distribution: Tensor, record: Parameter) -> Tensor:
    """With an independent element for each of the parameter's labels."""
    is_short = record.labels and not distribution.ndim
    return change_dist_size(distribution, record.size) if is_short else distribution


def dims_of(record: Parameter) -> tuple[str] | None:
    """Add the parameter's dimension to the current model, if it has one."""
    return (add_dimension(*record.labels),) if record.labels else None
