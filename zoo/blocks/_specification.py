"""What a model remembers of how it was built."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from zoo.backend import Tensor
from zoo.data import MarketData
from zoo.equations import Parameter, PriorLike
from zoo.equations.factors import Law
from zoo.equations.observations import Errors
from zoo.equations.steps import RETURN_DF, Transition
from zoo.geometry import Hints


@dataclass(frozen=True)
class Specification:
    """Everything that a model was built from."""

    law: Law
    hints: Hints
    data: MarketData
    parameters: tuple[Parameter, ...]
    priors: Mapping[str, PriorLike]
    transition: str
    errors: Errors
    dt: float | None
    feller: bool = False
    is_transition_given: bool = True
    """Whether the user or a preset chose it, so that a fit must keep it."""
    terms: Mapping[str, Tensor] = field(default_factory=dict)
    """In a model that a user wrote: the tensors that stand where the zoo's parameters would."""
    error_terms: tuple[str, ...] = ()
    """Which of those belong to the error model, where a vector runs over buckets and not steps."""
    price: Tensor | None = None
    """In such a model: the quotes' prices."""

    @property
    def steps(self) -> pd.Series:
        """Years in each step."""
        return self.data.dt if self.dt is None else pd.Series(self.dt, self.data.returns.index)

    def make_transition(self) -> Transition:
        student_t = RETURN_DF.name in {*self.priors, *self.terms}
        return self.law.transitions[self.transition](self.law, student_t)


def specification_of(model: pm.Model) -> Specification | None:
    """That of a model made of the zoo's blocks, or of a copy such as `pm.do` makes."""
    names = [model.name_for(name) for name in ("v", "factors", "returns")]
    own = [rv for rv in model.basic_RVs if rv.name in names]
    found = (vars(rv.owner.op).get("specification") for rv in own)
    return next(filter(None, found), None)


def mark_as_built(model: pm.Model) -> None:
    """Remember a finished zoo model, so that later changes show."""
    model._svzoo_outline = _outline(model)
    model._svzoo_data = {x.name: x.get_value() for x in model.data_vars}


def is_as_built(model: pm.Model) -> bool:
    """Whether this is a zoo model itself, to which nothing has been added or done."""
    return getattr(model, "_svzoo_outline", None) == _outline(model)


def changed_data(model: pm.Model) -> list[Tensor]:
    """The data of a model that `is_as_built`, which `pm.set_data` has since given other values."""
    built = model._svzoo_data
    return [x for x in model.data_vars if not np.array_equal(x.get_value(), built[x.name], True)]


def _outline(model: pm.Model) -> list[Any]:
    free = [(model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]) for rv in model.free_RVs]
    settings = [(transform, start is None) for transform, start in free]
    return [list(model.named_vars), settings, model.check_bounds]
