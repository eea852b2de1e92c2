"""Whole samplers, put together from the steps: each paper's, and one that converges."""

from collections.abc import Callable
from contextlib import suppress
from functools import singledispatch

import pymc as pm

from zoo.blocks import Specification, specification_of
from zoo.equations.dynamics import Law
from zoo.equations.observations import SERIES
from zoo.models import Heston, Svj
from zoo.steps._base import Step, is_discrete
from zoo.steps._interweave import Interweave, PathShocks, parameters_of, paths_of
from zoo.steps._parameters import Conjugate, IntegerWalk, NotConjugate, RandomWalk, Tailored
from zoo.steps._paths import JUMP_PARAMETERS, JumpGibbs, KalmanBlocks, NotByDate, SingleSite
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
    >>> zoo.steps.paper_scheme(zoo.heston(data))  # doctest: +SKIP
    """
    model = pm.modelcontext(model)
    if not (spec := specification_of(model)) or spec.terms:
        raise ValueError(
            "The papers' samplers need a zoo model. For your own, use NUTS or "
            'sampler="metropolis".'
        )
    if spec.law.factors:
        raise ValueError("The papers' samplers move one factor. Sample two with NUTS, the default.")
    scheme = _Scheme(model, spec)
    _add_the_paper_s_steps(spec.law, scheme)
    for name in scheme.left(*scheme.free):
        scheme.steps.append(RandomWalk(name, model) if model[name].ndim else Tailored(name, model))
    return scheme.steps + _for_discrete(model)


class _Scheme:
    """The steps chosen so far."""

    def __init__(self, model: pm.Model, spec: Specification) -> None:
        self.model, self.spec, self.steps = model, spec, list[Step]()
        self.free = [rv.name for rv in model.free_RVs if not is_discrete(rv)]

    def left(self, *names: str) -> list[str]:
        """Those that are free, and that no step has yet."""
        taken = {self.model.values_to_rvs[x].name for step in self.steps for x in step.vars}
        return [name for name in names if name in self.free and name not in taken]

    def add_path(self, kind: Callable[[pm.Model], Step]) -> None:
        self.steps += [kind(self.model) for _ in self.left("v")]

    def add_conjugate(self) -> None:
        for name in self.left(*_OFTEN_CONJUGATE):
            with suppress(NotConjugate):
                self.steps.append(Conjugate(name, self.model))

    def add_walks(self, *names: str) -> None:
        self.steps += [RandomWalk(name, self.model) for name in self.left(*names)]


@singledispatch
def _add_the_paper_s_steps(law: Law, scheme: _Scheme) -> None:
    """Those of Cheng et al."""
    scheme.add_path(SingleSite)
    scheme.add_conjugate()
    premia = [each.name for each in scheme.spec.parameters if each.pricing_only]
    own = [each.name for each in law.parameters if each.name != "mu"]
    for block in (premia, ["kappa", "theta", "alpha"], own) if law.moves else ():
        if names := scheme.left(*block):
            scheme.steps.append(RandomWalk(names, scheme.model))


@_add_the_paper_s_steps.register
def _for_heston(law: Heston, scheme: _Scheme) -> None:
    spec = scheme.spec
    is_forbes = spec.transition != "exact" and not spec.data.quotes.empty and "v" in scheme.free
    scheme.add_path(KalmanBlocks if is_forbes else SingleSite)
    scheme.add_conjugate()
    if is_forbes:
        scheme.add_walks("kappa", "theta", "sigma")
        for name in scheme.left("lam", "rho"):
            scheme.steps.append(Tailored(name, scheme.model, linearise=True))


@_add_the_paper_s_steps.register
def _for_jumps(law: Svj, scheme: _Scheme) -> None:
    scheme.add_path(SingleSite)
    if "v" in scheme.free and scheme.left(*JUMP_PARAMETERS):
        scheme.steps.append(JumpGibbs(scheme.model))
    scheme.add_conjugate()
    scheme.add_walks(*scheme.free)
