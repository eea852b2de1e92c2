"""Putting a law, a transition, observations and an error model together as one PyMC model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from zoo._process import warn
from zoo.data import DataError, MarketData
from zoo.data._checks import require_market
from zoo.data._schema import MIN_PRICES
from zoo.models._errors import Errors, error_parameters, panel_of
from zoo.models._evaluate import Tensor
from zoo.models._law import Law
from zoo.models._linearise import Lineariser, Pathless
from zoo.models._observations import VIX_SCALE, Observation, Quotes, Vix
from zoo.models._parameters import Parameters
from zoo.models._path import Smoother, variance_path
from zoo.models._pickling import carry_densities
from zoo.models._preparation import Preparation
from zoo.models._priors import Parameter, PriorLike, choose_priors
from zoo.models._returns import RETURN_DF, informative

MAX_DATES, MAX_QUOTES = 100_000, 2_000_000


@dataclass(frozen=True)
class Specification:
    """Everything that a model was built from."""

    law: Law
    data: MarketData
    parameters: tuple[Parameter, ...]
    priors: Mapping[str, PriorLike]
    transition: str
    errors: Errors
    dt: float | None
    feller: bool = False

    @property
    def steps(self) -> pd.Series:
        """Years in each step."""
        return self.data.dt if self.dt is None else pd.Series(self.dt, self.data.returns.index)


def specification_of(model: pm.Model) -> Specification | None:
    """The specification of a zoo model, or of a copy such as `pm.do` makes."""
    for variable in model.basic_RVs:
        if hasattr(variable.owner.op, "specification"):
            return variable.owner.op.specification
    return None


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


def specify(
    law: Law,
    data: MarketData,
    priors: Mapping[str, PriorLike] | None,
    transition: str | None,
    errors: Errors | str,
    returns: str,
    dt: float | None,
) -> Specification:
    """Check a user's arguments and fill in the defaults."""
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
    transition = law.default_transition if transition is None else transition
    if transition not in law.transitions:
        raise ValueError(
            f"transition must be one of {', '.join(law.transitions)}, not {transition!r}"
        )
    if returns not in ("normal", "student_t"):
        raise ValueError(f'returns must be "normal" or "student_t", not {returns!r}')
    if returns != "normal" and not law.transitions[transition].allows_student_t:
        raise ValueError('Student-t returns do not go with transition="exact"')
    if dt is not None and not (isinstance(dt, Real) and 0 < dt < np.inf):
        raise ValueError(f"dt must be a positive number of years, such as 1 / 252, not {dt!r}")
    errors = errors if isinstance(errors, Errors) else Errors(errors)

    has_quotes, has_vix = len(data.quotes) > 0, len(data.vix) > 0
    buckets = tuple(panel_of(errors, data)["bucket"].cat.categories)
    if has_quotes and errors.covariance == "full" and len(buckets) < 2:
        raise ValueError("A full covariance needs quotes in two buckets or more")
    if errors.covariance == "full" and len(buckets) > 8:
        message = (
            f"A full covariance over {len(buckets)} buckets is weakly identified, and may take "
            "many minutes to fit. Fewer delta_edges or day_edges are much quicker."
        )
        warn(message, UserWarning)
    of_quotes = error_parameters(errors, data.prices.iloc[0], buckets)
    # A prior for a parameter that these data leave out is allowed, so one set serves any data.
    used = list(law.parameters) + [RETURN_DF] * (returns == "student_t")
    chosen = choose_priors([*used, *of_quotes, VIX_SCALE], priors)
    if not (has_quotes or has_vix):
        used = [replace(each, shift=None, power=None) for each in used if not each.pricing_only]
    used += [VIX_SCALE] * has_vix + of_quotes * has_quotes
    chosen = {parameter.name: chosen[parameter.name] for parameter in used}
    return Specification(law, data, tuple(used), chosen, transition, errors, dt and float(dt))


def assemble(spec: Specification) -> pm.Model:
    """Build the model."""
    data, law = spec.data, spec.law
    known = informative(data)
    coords = {"date": data.prices.index, "step": known.index, "return_date": known.index[known]}
    with pm.Model(coords=coords, model=None) as model:
        dt = pm.Data("dt", spec.steps.to_numpy(), dims="step")
        returns = pm.Data("log_return", data.returns[known].to_numpy(), dims="return_date")
        kept = slice(None)
        if not known.all():
            kept = pm.Data("return_step", np.flatnonzero(known), dims="return_date")
        observations: list[Observation] = []
        if len(data.quotes):
            observations.append(Quotes(data, law, spec.errors))
        if len(data.vix):
            observations.append(Vix(data, law))

        parameters = Parameters(spec.parameters, spec.priors)
        p = parameters.values
        for name, value in law.derived(p).items():
            pm.Deterministic(name, value)

        transition = law.transitions[spec.transition](law)
        if law.moves:
            groups = sum(int(each.group.max()) + 1 for each in observations)
            smoother = Smoother(
                transition, data.returns.where(known), list(vars(p)), parameters.free, groups
            )
            v = variance_path(smoother, dt, p)
        else:
            v = pm.Deterministic("v", pt.full((dt.shape[0] + 1,), p.theta), dims="date")
        observed = model.register_rv(
            transition.returns(v, dt, p, kept), "returns", observed=returns, dims=("return_date",)
        )
        (v if law.moves else observed).owner.op.specification = spec
        for observation in observations:
            observation.observe(v, p)

    carry_densities(model)
    model._svzoo_outline = _outline(model)
    model._svzoo_data = {x.name: x.get_value() for x in model.data_vars}
    lineariser: Callable[[], Pathless] = partial(Pathless, parameters.free, p)
    if law.moves:
        lineariser = partial(Lineariser, smoother, observations, dt, p)
    Preparation(model, parameters, lineariser, rough_path(spec)).attach()
    return model


def rough_path(spec: Specification) -> np.ndarray:
    """Variances to start from: implied where the market gives one, else realised."""
    data = spec.data
    squares = data.returns.where(informative(data)) ** 2 / spec.steps
    # Two flat windows make a triangular one, for which pandas would import scipy.signal.
    realised = squares.rolling(21, 1, center=True).mean().rolling(21, 1, center=True).mean()
    realised = realised.clip(lower=squares.mean() / 20).reindex(data.prices.index).bfill().ffill()
    implied = implied_variance(data).interpolate(limit=5, limit_direction="both")
    return implied.fillna(realised).to_numpy(float)


def implied_variance(data: MarketData) -> pd.Series:
    """On each date: that of the median quote, else of the VIX, else NaN."""
    vol = data.quotes.groupby("date")["implied_vol"].median().combine_first(data.vix)
    return vol.reindex(data.prices.index) ** 2
