"""Priors that are one distribution: their support, their middle, and their truncation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor, change_dist_size, interpreted, support_point
from zoo.equations._priors import Parameter, ProductPrior
from zoo.equations._values import Interval, Values


@dataclass(frozen=True)
class PlainPrior:
    """A prior that is one distribution."""

    distribution: Tensor
    support: Interval
    """Within the parameter's domain."""
    overflows: bool
    """Whether the distribution reaches outside it."""
    typical: float

    def truncated(self, record: Parameter, p: Values) -> Tensor:
        """The distribution cut to its support and the parameter's limit, and normalised."""
        low, high = np.array(self.support)
        if limit := record.limit:
            if (low > record.domain[0]) if limit.is_upper else (high < np.inf):
                bottom = "zero" if record.positive else "minus infinity"
                end = f"down to {bottom}" if limit.is_upper else "up to infinity"
                raise ValueError(
                    f"With {limit.reason} the prior of {record.name} must reach "
                    f"{end}, or it may be empty"
                )
            if limit.is_upper:
                low, high = low if self.overflows else None, pt.minimum(high, limit.at(p))
            else:
                low, high = pt.maximum(low, limit.at(p)), None
        elif not self.overflows:
            return self.distribution
        try:
            pm.logcdf(self.distribution, self.typical)
            return pm.Truncated.dist(self.distribution, low, high)
        except NotImplementedError as error:
            cut = f"by {record.limit.reason}" if record.limit else f"to {self.support}"
            raise ValueError(
                f"The prior of {record.name} has to be truncated {cut}, but PyMC lacks its "
                "distribution function. Choose another, or give a CustomDist its logcdf."
            ) from error


def typical_value(record: Parameter, prior: Any) -> tuple[float, bool]:
    """A value in the middle of a prior, and whether the prior has only positive values."""
    if isinstance(prior, int | float):
        return prior, False
    if plain := plain_prior(record, prior):
        return plain.typical, plain.support[0] >= 0
    with pm.Model(model=None):
        variable = prior.create_variable(record.name)
    draws = pm.draw(variable, 200, random_seed=0, mode="FAST_COMPILE")
    return float(np.median(draws)), bool(draws.min() > 0)


def prior_draws(record: Parameter, prior: Any, count: int) -> np.ndarray:
    """Those of `count` draws that fall in the parameter's range; none of a dependent prior."""
    if isinstance(prior, ProductPrior) or not (plain := plain_prior(record, prior)):
        return np.empty(0)
    many = change_dist_size(plain.distribution, count)
    with np.errstate(divide="ignore", over="ignore"):  # a vague prior's draws may be infinite
        draws = pm.draw(many, random_seed=0, mode="FAST_COMPILE")
    return draws[(plain.support[0] < draws) & (draws < plain.support[1])]


def plain_prior(record: Parameter, prior: Any) -> PlainPrior | None:
    """Examine a prior. Returns None for one that is built from several random variables."""
    name = record.name
    with pm.Model(model=None) as scratch:
        try:
            variable = prior.create_variable(name)
        except (TypeError, ValueError) as error:
            raise TypeError(f"The prior of {name}, {prior!r}, cannot be built: {error}") from error
    if variable.ndim != 0 or not variable.dtype.startswith("float"):
        raise ValueError(f"The prior of {name} must be one continuous number, and {prior!r} is not")
    if any(isinstance(rv.owner.op, pm.Flat | pm.HalfFlat) for rv in scratch.free_RVs):
        raise ValueError(f"The prior of {name} is improper. Give a wide proper one instead.")
    if scratch.free_RVs != [variable] or len(scratch.named_vars) > 1:
        return None

    distribution = variable.owner.clone().outputs[variable.index]
    distribution.name = None
    ends = pt.constant([-np.inf, np.inf])
    if transform := scratch.rvs_to_transforms[variable]:
        ends = transform.backward(ends, *variable.owner.inputs)
    (low, high), start = interpreted([], [pt.sort(ends), support_point(distribution)])()
    support = max(float(low), record.domain[0]), min(float(high), record.domain[1])
    if not support[0] < support[1]:
        raise ValueError(f"The prior of {name}, {prior!r}, has no mass in {record.domain}")
    if not support[0] < start < support[1]:
        start = min(support[0] + 0.5, sum(support) / 2) if support[0] > -np.inf else support[1] - 1
    if not np.isfinite(interpreted([], [pm.logp(distribution, start)])()[0]):
        raise ValueError(f"The prior of {name}, {prior!r}, has invalid arguments")
    return PlainPrior(distribution, support, support != (low, high), float(start))
