"""Parameters as the model's random variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import _logprob

from zoo.models._coordinates import Coordinate, Whitened, arrange, whitening_table
from zoo.models._evaluate import Tensor, interpreted
from zoo.models._guided import GuidedRV
from zoo.models._priors import Interval, Parameter, PriorLike, ProductPrior, Values


class _PriorRV(GuidedRV):
    """A parameter's prior. Its inputs are the plain distribution and the earlier parameters."""

    default_output = 0

    def dist_params(self, node: Any) -> Sequence[Tensor]:
        inputs = node.inputs[0].owner.inputs
        return [x for x in inputs if isinstance(x.type, pt.TensorType) and x.ndim == 0]


@_logprob.register(_PriorRV)
def _prior_logp(
    op: _PriorRV, values: Sequence[Tensor], prior: Tensor, *_: Tensor, **__: Any
) -> Tensor:
    return pm.logp(prior, values[0])


class Parameters:
    """Adds parameters to the current model, and holds the map that whitens them.

    Attributes
    ----------
    values
        Every parameter: a random variable, or data if it is fixed.
    whitened
        The coordinates of those with a plain prior, in order.
    free
        Those, and the coordinates of parameters with a hierarchical prior.
    warped
        The names of those whose law the pilot fit has to trace.
    """

    def __init__(self, records: Sequence[Parameter], priors: Mapping[str, PriorLike]) -> None:
        self.values = Values()
        self.whitened: list[Coordinate] = []
        self.free: list[Coordinate] = []
        pm.modelcontext(None).add_coords(dict(each.labels for each in records if each.labels))
        random = [each for each in records if hasattr(priors[each.name], "create_variable")]
        for record in records:
            if record not in random:
                fixed = pm.Data(record.name, np.array(priors[record.name]), dims=_dims(record))
                setattr(self.values, record.name, fixed)
        plains = {record.name: plain_prior(record, priors[record.name]) for record in random}
        named = {record.name: record for record in records}
        coordinates = {
            name: Coordinate(named[name], plain.support, plain.typical)
            for name, plain in plains.items()
            if plain
        }
        order, self.warped = arrange([*vars(self.values), *plains], list(coordinates.values()))
        self._sizes = [named[name].size for name in order if name in coordinates]
        table = whitening_table(self._sizes, np.zeros(sum(self._sizes)), np.eye(sum(self._sizes)))
        self._table = pytensor.shared(table, "whitening", shape=table.shape)
        for name in (name for name in order if name in plains):
            if plain := plains[name]:
                setattr(self.values, name, self._register(coordinates[name], plain, priors[name]))
            else:
                setattr(self.values, name, self._add(named[name], priors[name]))

    def _add(self, record: Parameter, prior: Any) -> Tensor:
        if record.labels or record.limit:
            raise ValueError(f"In this model the prior of {record.name} cannot be hierarchical")
        self.free.append(Coordinate(record, record.domain))
        return prior.create_variable(record.name)

    def _register(self, coordinate: Coordinate, plain: "_Plain", chosen: Any) -> Tensor:
        record = coordinate.parameter
        self.whitened.append(coordinate)
        self.free.append(coordinate)
        if isinstance(chosen, ProductPrior):
            plain = replace(plain, distribution=chosen.given(self.values))
        prior = plain.truncated(record, self.values)
        prior = change_dist_size(prior, record.size) if record.labels else prior
        inputs = [prior, *vars(self.values).values()]
        inner = [x.type() for x in inputs]
        op = _PriorRV(inputs=inner, outputs=[inner[0].copy()], ndim_supp=0)
        op._print_name = prior.owner.op._print_name
        op.guide = Whitened(
            self._table, self.whitened, list(vars(self.values)), record.name in self.warped
        )
        model = pm.modelcontext(None)
        return model.register_rv(
            op(*inputs), record.name, dims=_dims(record), default_transform=op.guide
        )

    def whiten(self, centre: np.ndarray, root: np.ndarray, bends: np.ndarray | None = None) -> None:
        """Store the `whitening_table` of these arguments."""
        self._table.set_value(whitening_table(self._sizes, centre, root, bends))


def _dims(record: Parameter) -> tuple[str] | None:
    return record.labels[:1] if record.labels else None


@dataclass(frozen=True)
class _Plain:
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
            if (low > 0) if limit.is_upper else (high < np.inf):
                raise ValueError(
                    f"With feller=True the prior of {record.name} must reach "
                    f"{'down to zero' if limit.is_upper else 'up to infinity'}, or it may be empty"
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
            cut = "by feller=True" if record.limit else f"to {self.support}"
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
    draws = pm.draw(change_dist_size(plain.distribution, count), random_seed=0, mode="FAST_COMPILE")
    return draws[(plain.support[0] < draws) & (draws < plain.support[1])]


def plain_prior(record: Parameter, prior: Any) -> _Plain | None:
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
    return _Plain(distribution, support, support != (low, high), float(start))
