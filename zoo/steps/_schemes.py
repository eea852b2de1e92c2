"""Whole samplers, put together from the steps: each paper's, and one that converges."""

from contextlib import suppress

import pymc as pm

from zoo.blocks import specification_of
from zoo.equations.observations import SERIES
from zoo.steps._base import Step, is_discrete
from zoo.steps._interweave import Interweave, PathShocks, parameters_of, paths_of
from zoo.steps._parameters import Conjugate, IntegerWalk, NotConjugate, RandomWalk, Tailored
from zoo.steps._paths import (
    JUMP_PARAMETERS,
    JumpGibbs,
    KalmanBlocks,
    NotByDate,
    SingleSite,
    has_price_jumps,
)
from zoo.steps._target import target_of

_OFTEN_CONJUGATE = ("mu", "intercept", "error_scale", *(x.error_scale.name for x in SERIES))


def metropolis_scheme(model: pm.Model | None = None) -> list[Step]:
    """Steps without gradients for all of any model's variables, for ``pm.sample(step=...)``.

    The path gets the papers' `KalmanBlocks` and `SingleSite` where they apply, and otherwise
    `PathShocks`. The parameters get `Interweave`, and discrete variables `IntegerWalk`.

    Examples
    --------
    >>> zoo.steps.metropolis_scheme(zoo.heston(data))  # doctest: +SKIP
    """
    model, steps = pm.modelcontext(model), list[Step]()
    if target_of(model).has_zoo_path and paths_of(model) == ["v"]:
        with suppress(NotByDate):
            steps += [KalmanBlocks(model), SingleSite(model)]
    if paths_of(model) and not steps:
        steps.append(PathShocks(model))
    if parameters_of(model):
        steps.append(Interweave(model=model))
    return steps + _for_discrete(model)


def _for_discrete(model: pm.Model) -> list[Step]:
    return [IntegerWalk(rv, model) for rv in model.free_RVs if is_discrete(rv)]


def paper_scheme(model: pm.Model | None = None) -> list[Step]:
    """The steps of the paper that goes with a zoo model, for ``pm.sample(step=...)``.

    Forbes et al. go with Heston's model and quotes, Yang with returns alone, Lamoureux and Paseka
    with the exact transition, Yoon with jumps, and Cheng et al. with every other law.

    Examples
    --------
    >>> zoo.steps.paper_scheme(zoo.heston(data, errors="vega"))  # doctest: +SKIP
    """
    model = pm.modelcontext(model)
    if not (spec := specification_of(model)) or spec.terms:
        raise ValueError(
            "The papers' samplers need a zoo model. For your own, use NUTS or "
            'sampler="metropolis".'
        )
    if spec.dynamics.factors:
        raise ValueError("The papers' samplers move one factor. Sample two with NUTS, the default.")
    dynamics, transition, steps = spec.dynamics, spec.make_transition(), list[Step]()
    free = [rv.name for rv in model.free_RVs if not is_discrete(rv)]

    def left(*names: str) -> list[str]:
        """Those that are free, and that no step has yet."""
        taken = {model.values_to_rvs[x].name for step in steps for x in step.vars}
        return [name for name in names if name in free and name not in taken]

    # The square-root models are those whose variance itself has exact moments.
    is_square_root = dynamics.moves and dynamics.has_exact_moments and not transition.in_logs
    is_yoon = is_square_root and has_price_jumps(transition)
    has_quoted_path = "v" in free and not spec.data.quotes.empty
    is_forbes = is_square_root and has_quoted_path and not (is_yoon or transition.is_exact)

    if "v" in free:
        steps.append(KalmanBlocks(model) if is_forbes else SingleSite(model))
        if is_yoon and left(*JUMP_PARAMETERS):
            steps.append(JumpGibbs(model))
    for name in left(*_OFTEN_CONJUGATE):
        with suppress(NotConjugate):
            steps.append(Conjugate(name, model))
    if is_yoon:
        steps += [RandomWalk(name, model) for name in left(*free)]
    elif is_forbes:
        steps += [RandomWalk(name, model) for name in left("kappa", "theta", "sigma")]
        steps += [Tailored(name, model, linearise=True) for name in left("lam", "rho")]
    elif dynamics.moves and not is_square_root:  # Cheng et al.
        premia = [each.name for each in spec.parameters if each.pricing_only]
        own = [each.name for each in dynamics.parameters if each.name != "mu"]
        for block in (premia, ["kappa", "theta", "alpha"], own):
            if names := left(*block):
                steps.append(RandomWalk(names, model))
    steps += [RandomWalk(x, model) if model[x].ndim else Tailored(x, model) for x in left(*free)]
    return steps + _for_discrete(model)
