"""Each paper's sampler, put together from the steps."""

from contextlib import suppress

import pymc as pm

from zoo.models._assemble import specification_of
from zoo.models._heston import Heston
from zoo.models._svj import Svj
from zoo.steps._base import Step
from zoo.steps._conjugate import Conjugate, NotConjugate
from zoo.steps._jumps import JUMP_PARAMETERS, JumpGibbs
from zoo.steps._parameters import RandomWalk, Tailored
from zoo.steps._paths import KalmanBlocks, SingleSite

_OFTEN_CONJUGATE = ("mu", "intercept", "error_scale", "vix_scale")


def paper_scheme(model: pm.Model | None = None) -> list[Step]:
    """The steps of the paper that goes with a zoo model, for ``pm.sample(step=...)``.

    Forbes et al. go with Heston's model and quotes, Yang with returns alone, Lamoureux and Paseka
    with the exact transition, Yoon with jumps, and Cheng et al. with every other law.

    Examples
    --------
    >>> zoo.steps.paper_scheme(zoo.heston(data))  # doctest: +SKIP
    """
    model = pm.modelcontext(model)
    if not (spec := specification_of(model)):
        raise ValueError("The papers' samplers need a zoo model")
    free, steps = [rv.name for rv in model.free_RVs], list[Step]()

    def take(*names: str) -> list[str]:
        """Those that no step has yet."""
        taken = {model.values_to_rvs[value].name for step in steps for value in step.vars}
        return [name for name in names if name in free and name not in taken]

    is_heston, is_svj = type(spec.law) is Heston, isinstance(spec.law, Svj)
    is_forbes = is_heston and spec.transition != "exact" and not spec.data.quotes.empty
    if take("v"):
        steps.append(KalmanBlocks(model) if is_forbes else SingleSite(model))
    if is_svj and "v" in free and take(*JUMP_PARAMETERS):
        steps.append(JumpGibbs(model))
    for name in take(*_OFTEN_CONJUGATE):
        with suppress(NotConjugate):
            steps.append(Conjugate(name, model))
    if is_forbes and "v" in free:
        steps += [RandomWalk(name, model) for name in take("kappa", "theta", "sigma")]
        steps += [Tailored(name, model, linearise=True) for name in take("lam", "rho")]
    elif is_svj:
        steps += [RandomWalk(name, model) for name in take(*free)]
    elif not is_heston and spec.law.moves:
        premia = [each.name for each in spec.parameters if each.pricing_only]
        own = [each.name for each in spec.law.parameters if each.name != "mu"]
        for block in (premia, ["kappa", "theta", "alpha"], own):
            steps += [RandomWalk(names, model) for names in [take(*block)] if names]
    for name in take(*free):
        steps.append(RandomWalk(name, model) if model[name].ndim else Tailored(name, model))
    return steps
