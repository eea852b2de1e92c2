"""Putting a factor, its jumps, the observations and an error model together as one PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import (
    FittedTransform,
    FittedTransformRV,
    Tensor,
    add_dimension,
    carry_densities,
    change_dist_size,
    log_densities,
    snapshot_of,
)
from zoo.blocks._path import Timeline, add_path, add_returns
from zoo.blocks._specification import (
    Specification,
    as_errors,
    check_data,
    chosen_transition,
    mark_as_built,
)
from zoo.data import MarketData
from zoo.equations import (
    FREE,
    PARTS,
    REAL,
    InverseWishart,
    Parameter,
    PlainPrior,
    PriorLike,
    ProductPrior,
    Values,
    choose_priors,
    joint_priors,
    matrix_of,
    plain_prior,
    warn_of_large_parts,
)
from zoo.equations.dynamics import Dynamics
from zoo.equations.observations import (
    SERIES,
    Errors,
    Observation,
    PricedQuotes,
    Surface,
    has_option_prices,
    model_of,
    series_in,
)
from zoo.equations.transitions import RETURN_DF
from zoo.transport import (
    Coordinate,
    CovarianceCoordinate,
    Geometry,
    Preparation,
    Whitening,
    fitted_transforms,
)

# Parameters as the model's random variables.


class _PriorRV(FittedTransformRV):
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
    records: Sequence[Parameter], priors: Mapping[str, PriorLike], geometry: Geometry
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
            reparameterisation = geometry.of(record.name)
            coordinates.append(Coordinate(record, plain.support, plain.typical, reparameterisation))
        elif record.labels or record.limit:
            raise ValueError(f"In this model the prior of {record.name} cannot be hierarchical")
        else:
            coordinates.append(
                Coordinate(record, record.domain, reparameterisation=geometry.of(record.name))
            )
    whitening = Whitening(p, coordinates, plains)
    for coordinate in whitening.free:
        name = coordinate.parameter.name
        prior = priors.get(name)
        if plain := plains.get(name):
            if isinstance(prior, ProductPrior):
                plain = replace(plain, distribution=prior.given(p))
            variable = _register(coordinate.parameter, plain, p, whitening.transform(coordinate))
        else:
            variable = prior.create_variable(name)
        setattr(p, name, variable)
    return whitening


def _register(
    record: Parameter, plain: PlainPrior, p: Values, transform: FittedTransform
) -> Tensor:
    prior = sized(plain.truncated(record, p), record)
    inputs = [prior, *vars(p).values()]
    inner = [x.type() for x in inputs]
    op = _PriorRV(inputs=inner, outputs=[inner[0].copy()], ndim_supp=0)
    op._print_name, op.transform = prior.owner.op._print_name, transform
    return pm.modelcontext(None).register_rv(
        op(*inputs), record.name, dims=dims_of(record), default_transform=transform
    )


def sized(distribution: Tensor, record: Parameter) -> Tensor:
    """With an independent element for each of the parameter's labels."""
    is_short = record.labels and not distribution.ndim
    return change_dist_size(distribution, record.size) if is_short else distribution


def dims_of(record: Parameter) -> tuple[str] | None:
    """Add the parameter's dimension to the current model, if it has one."""
    return (add_dimension(*record.labels),) if record.labels else None


# Putting a factor, its jumps, the observations and an error model together as one PyMC model.


def specify(
    dynamics: Dynamics,
    geometry: Geometry,
    data: MarketData,
    priors: Mapping[str, PriorLike] | None,
    transition: str | None,
    errors: Errors | str | None,
    returns: str,
    dt: float | None,
) -> Specification:
    """Check a user's arguments and fill in the defaults."""
    check_data(data, dt)
    is_given, are_errors_given = transition is not None, errors is not None
    transition, errors = chosen_transition(dynamics, transition), as_errors(errors, data)
    if returns not in ("normal", "student_t"):
        raise ValueError(f'returns must be "normal" or "student_t", not {returns!r}')

    of_series = [each.error_scale for each in SERIES]
    of_quotes = model_of(errors).parameters(errors, data)
    # A prior for a parameter that these data leave out is allowed, so one set serves any data.
    of_returns = [RETURN_DF] * (returns == "student_t")
    of_panels = [] if are_errors_given else Surface.parameters(errors, data)
    allowed = [*dynamics.parameters, *dynamics.extras, *of_returns, *of_panels, *of_quotes]
    chosen = choose_priors(list({x.name: x for x in allowed + of_series}.values()), priors)
    extras = [each for each in dynamics.extras if each.name in (priors or {})]
    dynamics.check_extras([each.name for each in extras], transition)
    used, geometry = (
        [*dynamics.parameters, *extras, *of_returns],
        geometry.with_extras(dynamics, extras),
    )
    if not has_option_prices(data):
        used, geometry = (
            [each for each in used if not each.pricing_only],
            geometry.without_options(),
        )
    used += [each.error_scale for each in series_in(data)]
    used += [each for each in of_quotes if model_of(errors).is_used(each, data)]
    chosen = {parameter.name: chosen[parameter.name] for parameter in used}
    given = [name for name, x in (priors or {}).items() if not (isinstance(x, str) and x == FREE)]
    if dynamics.moves and not dynamics.factors and (joint := joint_priors(used, given)):
        chosen |= joint
    else:
        warn_of_large_parts(used)
    of_papers = model_of(papers := as_errors(None, data, is_paper=True)).parameters(papers, data)
    are_errors_given |= bool({x.name for x in of_quotes} & {*given} - {x.name for x in of_papers})
    dt = dt and float(dt)
    return Specification(
        dynamics,
        geometry,
        data,
        tuple(used),
        chosen,
        transition,
        errors,
        dt,
        is_transition_given=is_given,
        are_errors_given=are_errors_given,
    )


def with_independent_errors(spec: Specification) -> Specification:
    """With the papers' errors in place of the default ones. A user's prior for their size stays."""
    errors, data = as_errors(None, spec.data, is_paper=True), spec.data
    old = {x.name: x for x in model_of(spec.errors).parameters(spec.errors, data)}
    new = model_of(errors).parameters(errors, data)
    own = {x: y for x, y in spec.priors.items() if x in old and y != old[x].prior}
    kept = [x for x in spec.parameters if x.name not in old]
    priors = {x.name: spec.priors[x.name] for x in kept} | choose_priors(new, own)
    return replace(spec, errors=errors, parameters=(*kept, *new), priors=priors)


def assemble(spec: Specification) -> pm.Model:
    """Build the model."""
    data, dynamics = spec.data, spec.dynamics
    with pm.Model(model=None) as model:
        timeline = Timeline(data, spec.steps)
        observations: list[Observation] = []
        if len(data.quotes):
            quotes = PricedQuotes(data, spec.errors, spec.steps.to_numpy(), dynamics)
            if isinstance(spec.priors.get("error_scale"), InverseWishart):
                quotes.pool_buckets()
            observations.append(quotes)
        observations += [each(data, dynamics) for each in series_in(data)]

        whitening = add_parameters(spec.parameters, spec.priors, spec.geometry)
        p = whitening.p
        for name, value in dynamics.derived(p).items() if has_option_prices(data) else ():
            pm.Deterministic(name, value)

        if dynamics.moves:
            v = add_path(spec, timeline, vars(p), coordinates=whitening.free)
        else:
            level = pt.full((timeline.dt.shape[0] + 1,), p.theta)
            v = pm.Deterministic("v", level, dims=timeline.dates)
        add_returns(spec, timeline, v, p)
        for observation in observations:
            observed = observation.observe(v, p)
            if dynamics.moves:
                v.owner.op.transform.take_observation(observed, observation, p)

    carry_densities(model)
    mark_as_built(model)
    # Of the model as it is now, whatever is later added to it or done to it.
    preparation = Preparation(snapshot_of(model), whitening, spec.geometry.starts)
    for transform in fitted_transforms(model):
        preparation.take(transform)
    return model
