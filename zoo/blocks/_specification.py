"""What a model is built from, and the checks of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.data import MIN_PRICES, DataError, MarketData, require_market
from zoo.equations import Limit, Parameter, PriorLike
from zoo.equations.dynamics import Dynamics
from zoo.equations.observations import Errors, default_errors, informative
from zoo.equations.transitions import RETURN_DF, Transition
from zoo.transport import Geometry

# What a model remembers of how it was built.


@dataclass(frozen=True)
class Specification:
    """Everything that a model was built from."""

    dynamics: Dynamics
    geometry: Geometry
    data: MarketData
    parameters: tuple[Parameter, ...]
    priors: Mapping[str, PriorLike]
    transition: str
    errors: Errors
    dt: float | None
    feller: bool = False
    is_transition_given: bool = True
    """Whether the user or a preset chose it, so that a fit must keep it."""
    are_errors_given: bool = True
    """Whether the user chose them, or a prior that only they have. If not, the papers' samplers may
    take their own."""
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
        return self.dynamics.transitions[self.transition](self.dynamics, student_t)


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


# Checks of the arguments that all models share.


MAX_DATES, MAX_QUOTES = 100_000, 2_000_000


def check_data(data: MarketData, dt: float | None) -> None:
    require_market(data)
    if len(data.prices) < MIN_PRICES:
        raise DataError(
            f"A model needs prices on {MIN_PRICES} dates at least, and these data have "
            f"{len(data.prices)}. Pass a longer history as prices."
        )
    if len(data.prices) > MAX_DATES or len(data.quotes) > MAX_QUOTES:
        raise DataError(
            f"A model takes up to {MAX_DATES:,} dates and {MAX_QUOTES:,} quotes, and these data "
            f"have {len(data.prices):,} and {len(data.quotes):,}. Thin them with select, as with "
            "per_expiry=5 or every='W-WED'."
        )
    if not data.returns[informative(data)].any():
        raise DataError("The price never changes, stale runs aside, so there is no volatility")
    if dt is not None and not (isinstance(dt, Real) and 0 < dt < np.inf):
        raise ValueError(f"dt must be a positive number of years, such as 1 / 252, not {dt!r}")


def chosen_transition(dynamics: Dynamics, transition: str | None) -> str:
    transition = dynamics.default_transition if transition is None else transition
    if transition not in dynamics.transitions:
        raise ValueError(
            f"transition must be one of {', '.join(dynamics.transitions)}, not {transition!r}"
        )
    return transition


def as_errors(errors: Errors | str | None, data: MarketData, is_paper: bool = False) -> Errors:
    """A user's choice, or else the default for these data or for a paper's preset."""
    if errors is None:
        require_market(data)
        return default_errors(data, is_paper)
    return errors if isinstance(errors, Errors) else Errors(errors)


# Conditions among parameters, each as a limit on one prior.


# In order of choice. Each uses only parameters that come earlier, or else are fixed.
_FELLER = {
    "sigma": Limit(lambda p: pt.sqrt(2 * p.kappa * p.theta), is_upper=True),
    "theta": Limit(lambda p: p.sigma**2 / (2 * p.kappa), is_upper=False),
    "kappa": Limit(lambda p: p.sigma**2 / (2 * p.theta), is_upper=False),
}
_IN_ORDER = "the factors' order"
_SPEEDS = {
    "kappa_slow": Limit(lambda p: p.kappa_fast, True, _IN_ORDER),
    "kappa_fast": Limit(lambda p: p.kappa_slow, False, _IN_ORDER),
}
_PRICED_SPEEDS = {
    "lam_slow": Limit(lambda p: p.lam_fast + p.kappa_fast - p.kappa_slow, True, _IN_ORDER),
    "lam_fast": Limit(lambda p: p.lam_slow + p.kappa_slow - p.kappa_fast, False, _IN_ORDER),
}


def with_feller(spec: Specification) -> Specification:
    """Impose 2 kappa theta > sigma^2 on the last free one of the three, given the others."""
    fixed = {name: value for name, value in spec.priors.items() if isinstance(value, float)}
    name = next((name for name in _FELLER if name not in fixed), None)
    if not name and not 2 * fixed["kappa"] * fixed["theta"] > fixed["sigma"] ** 2:
        raise ValueError("The fixed kappa, theta and sigma violate 2 kappa theta > sigma^2")
    return replace(_limited(spec, name, _FELLER), feller=True)


def with_ordered_speeds(spec: Specification) -> Specification:
    """Keep the slow factor the slower under both measures, so that the two cannot swap.

    Fixed premia leave only the real-world order, since they tell the factors apart themselves.
    """
    slow, fast = (spec.priors[name] for name in _SPEEDS)
    if isinstance(slow, float) and isinstance(fast, float) and slow > fast:
        raise ValueError(f"kappa_slow must not exceed kappa_fast, but they are {slow} and {fast}")
    free = [name for name, prior in spec.priors.items() if not isinstance(prior, float)]
    for limits in (_SPEEDS, _PRICED_SPEEDS):
        spec = _limited(spec, next((name for name in limits if name in free), None), limits)
    return spec


def _limited(spec: Specification, name: str | None, limits: Mapping[str, Limit]) -> Specification:
    records = [replace(x, limit=limits[x.name]) if x.name == name else x for x in spec.parameters]
    return replace(spec, parameters=tuple(records))
