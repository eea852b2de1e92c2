"""Putting a factor, its jumps, the observations and an error model together as one PyMC model."""

from collections.abc import Mapping

import pymc as pm
import pytensor.tensor as pt

from zoo.backend import carry_densities, snapshot_of
from zoo.blocks._checks import as_errors, check_data, chosen_transition
from zoo.blocks._parameters import add_parameters
from zoo.blocks._path import add_path
from zoo.blocks._specification import Specification, mark_as_built
from zoo.blocks._timeline import Timeline
from zoo.data import MarketData
from zoo.equations import (
    FREE,
    InverseWishart,
    PriorLike,
    choose_priors,
    joint_priors,
    warn_of_large_parts,
)
from zoo.equations.factors import Law
from zoo.equations.observations import (
    VIX_SCALE,
    Errors,
    Observation,
    QuotesOfLaw,
    Vix,
    is_used,
    parameters_of_quotes,
)
from zoo.equations.steps import RETURN_DF, MatchedPair, MatchedWithJumps
from zoo.geometry import BaseSmoother, Hints, JumpSmoother, PairSmoother, Smoother, with_extras
from zoo.geometry.pilot import Preparation, guides_of, rough_factors

_SMOOTHERS: dict[type, type[BaseSmoother]] = {
    MatchedWithJumps: JumpSmoother,
    MatchedPair: PairSmoother,
}


def specify(
    law: Law,
    hints: Hints,
    data: MarketData,
    priors: Mapping[str, PriorLike] | None,
    transition: str | None,
    errors: Errors | str,
    returns: str,
    dt: float | None,
) -> Specification:
    """Check a user's arguments and fill in the defaults."""
    check_data(data, dt)
    is_given = transition is not None
    transition, errors = chosen_transition(law, transition), as_errors(errors)
    if returns not in ("normal", "student_t"):
        raise ValueError(f'returns must be "normal" or "student_t", not {returns!r}')

    has_quotes, has_vix = len(data.quotes) > 0, len(data.vix) > 0
    of_quotes = parameters_of_quotes(errors, data)
    # A prior for a parameter that these data leave out is allowed, so one set serves any data.
    of_returns = [RETURN_DF] * (returns == "student_t")
    chosen = choose_priors(
        [*law.parameters, *law.extras, *of_returns, *of_quotes, VIX_SCALE], priors
    )
    extras = [each for each in law.extras if each.name in (priors or {})]
    law.check_extras([each.name for each in extras], transition)
    used, hints = [*law.parameters, *extras, *of_returns], with_extras(hints, law, extras)
    if not (has_quotes or has_vix):
        used, hints = [each for each in used if not each.pricing_only], hints.without_options()
    used += [VIX_SCALE] * has_vix + [each for each in of_quotes if is_used(each, data)]
    chosen = {parameter.name: chosen[parameter.name] for parameter in used}
    given = [name for name, x in (priors or {}).items() if not (isinstance(x, str) and x == FREE)]
    if law.moves and not law.factors and (joint := joint_priors(used, given)):
        chosen |= joint
    else:
        warn_of_large_parts(used)
    dt = dt and float(dt)
    return Specification(
        law, hints, data, tuple(used), chosen, transition, errors, dt, is_transition_given=is_given
    )


def assemble(spec: Specification) -> pm.Model:
    """Build the model."""
    data, law, transition = spec.data, spec.law, spec.make_transition()
    with pm.Model(model=None) as model:
        timeline = Timeline(data, spec.steps)
        observations: list[Observation] = []
        if len(data.quotes):
            quotes = QuotesOfLaw(data, spec.errors, spec.steps.to_numpy(), law)
            if isinstance(spec.priors.get("error_scale"), InverseWishart):
                quotes.pool_buckets()
            observations.append(quotes)
        if len(data.vix):
            observations.append(Vix(data, law))

        whitening = add_parameters(spec.parameters, spec.priors, spec.hints)
        p = whitening.p
        for name, value in law.derived(p).items() if observations else ():
            pm.Deterministic(name, value)

        if law.moves:
            rough = rough_factors(timeline.rough) if law.factors else timeline.rough
            known = timeline.returns, rough, timeline.dt
            kind = _SMOOTHERS.get(type(transition), Smoother)
            smoother = kind(transition, spec.hints, *known, p, whitening.free, observations)
            v = add_path(transition, timeline, p, smoother)
            if law.factors:
                pm.Deterministic("v", law.total(v), dims=timeline.dates)
        else:
            level = pt.full((timeline.dt.shape[0] + 1,), p.theta)
            v = pm.Deterministic("v", level, dims=timeline.dates)
        returns = timeline.observe(transition, v, p)
        (v if law.moves else returns).owner.op.specification = spec
        for observation in observations:
            observation.observe(v, p)

    carry_densities(model)
    mark_as_built(model)
    # Of the model as it is now, whatever is later added to it or done to it.
    preparation = Preparation(snapshot_of(model), whitening, spec.hints.starts)
    for guide in guides_of(model):
        preparation.take(guide)
    return model
