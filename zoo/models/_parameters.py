"""Parameters as random variables that NUTS sees in well-conditioned coordinates.

A parameter's *coordinate* is its log, artanh or value, as its domain suggests, plus the `shift`
that makes it something the options identify. A triangular map from the pilot fit then centres and
decorrelates the coordinates. The priors stay on the parameters themselves.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import _logprob

from zoo.models._evaluate import Tensor, interpreted
from zoo.models._guided import Guide, GuidedRV
from zoo.models._priors import CORRELATION, REAL, Interval, Parameter, PriorLike, Values


@dataclass(frozen=True)
class Coordinate:
    """A smooth one-to-one map between a prior's support and the real line."""

    parameter: Parameter
    support: Interval
    typical: float = 0.0
    """A point well inside the support."""

    def _link(self, value: Any, module: Any = pt) -> Any:
        if self.parameter.positive:
            return module.log(value)
        return module.arctanh(value) if self.parameter.domain == CORRELATION else value

    def _walls(self) -> tuple[list[tuple[float, float]], float]:
        """The finite ends of the linked support with their inward signs, and their softness.

        Soft walls, unlike a logit, leave the interior linear, so a shift still follows its ridge.
        """
        with np.errstate(divide="ignore"):
            low, high = self._link(np.array(self.support), np)
        walls = [(float(end), sign) for end, sign in ((low, 1.0), (high, -1.0)) if np.isfinite(end)]
        if walls and self.parameter.domain == REAL:
            return walls, min(abs(self.typical - wall) for wall, _ in walls) / 10
        return walls, float(min(high - low, 1.0)) / 5

    def shift(self, p: Values) -> Tensor | float:
        return self.parameter.shift(p) if self.parameter.shift else 0.0

    def identified(self, p: Values) -> Tensor:
        """The coordinate as it would be without walls."""
        return self._link(getattr(p, self.parameter.name)) + self.shift(p)

    def of(self, p: Values) -> Tensor:
        """The coordinate at the parameters p."""
        linked = free = self._link(getattr(p, self.parameter.name))
        walls, width = self._walls()
        for wall, sign in walls:
            free += sign * width * pt.log(-pt.expm1(sign * (wall - linked) / width))
        return free + self.shift(p)

    def value(self, coordinate: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """The parameter at a coordinate, given the earlier ones, and the log of its derivative."""
        linked = free = coordinate - self.shift(p)
        walls, width = self._walls()
        log_slope = 0.0
        for wall, sign in walls:
            linked += sign * width * pt.softplus(sign * (wall - free) / width)
            log_slope -= pt.softplus(sign * (wall - free) / width)
        if len(walls) == 2:
            log_slope += math.log(-math.expm1((walls[0][0] - walls[1][0]) / width))
        if self.parameter.positive:
            return pt.exp(linked), log_slope + linked
        if self.parameter.domain == CORRELATION:
            return pt.tanh(linked), log_slope - 2 * pt.log(pt.cosh(linked))
        return linked, log_slope


class _Whitened(Guide):
    """``coordinate = centre + weights . deviations of the earlier coordinates + scale z``.

    Row i of the table holds the weights, then the scale on the diagonal; the last row, the centres.
    """

    name = "white"
    ndim_supp = 0

    def __init__(self, table: Tensor, coordinates: list[Coordinate], parents: list[str]) -> None:
        self.table, self.parents = table, parents
        *self.earlier, self.coordinate = coordinates

    def arrays(self) -> list[Tensor]:
        return [self.table]

    def zero(self) -> Tensor:
        return pt.constant(0.0, dtype="float64")

    def _line(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Values]:
        p = Values(**dict(zip(self.parents, inputs[1:], strict=True)))
        row = len(self.earlier)
        centre, unbounded = self.table[-1, row], self.coordinate.parameter.domain == REAL
        for column, coordinate in enumerate(self.earlier):
            deviation, parent = coordinate.of(p) - self.table[-1, column], coordinate.parameter
            # Drifts, and so prices, are nearer linear in a positive parameter than in its log.
            if parent.positive and (unbounded or parent.shift):
                deviation = pt.expm1(deviation)
            centre += self.table[row, column] * deviation
        return centre, self.table[row, row], p

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, scale, p = self._line(inputs)
        setattr(p, self.coordinate.parameter.name, value)
        return (self.coordinate.of(p) - centre) / scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, scale, p = self._line(inputs)
        return self.coordinate.value(centre + scale * value, p)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, scale, p = self._line(inputs)
        return self.coordinate.value(centre + scale * value, p)[1] + pt.log(scale)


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
    """

    def __init__(self, records: Sequence[Parameter], priors: Mapping[str, PriorLike]) -> None:
        self.values = Values()
        self.whitened: list[Coordinate] = []
        self.free: list[Coordinate] = []
        size = len(records)
        self._table = pytensor.shared(
            np.zeros((size + 1, size)), "whitening", shape=(size + 1, size)
        )
        starts = []
        for record in records:
            prior = priors[record.name]
            if isinstance(prior, int | float):
                variable = pm.Data(record.name, np.float64(prior))
            elif plain := _plain_prior(record, prior):
                distribution, support, start = plain
                variable = self._register(distribution, Coordinate(record, support, start))
                starts.append(start)
            else:
                variable = prior.create_variable(record.name)
                self.free.append(Coordinate(record, record.domain))
            setattr(self.values, record.name, variable)
        self.starts = dict(zip((c.parameter.name for c in self.whitened), starts, strict=True))

    def _register(self, prior: Tensor, coordinate: Coordinate) -> Tensor:
        self.whitened.append(coordinate)
        self.free.append(coordinate)
        inputs = [prior, *vars(self.values).values()]
        inner = [x.type() for x in inputs]
        op = _PriorRV(inputs=inner, outputs=[inner[0].copy()], ndim_supp=0)
        op._print_name = prior.owner.op._print_name
        op.guide = _Whitened(self._table, self.whitened, list(vars(self.values)))
        name = coordinate.parameter.name
        return pm.modelcontext(None).register_rv(op(*inputs), name, default_transform=op.guide)

    def whiten(self, centre: np.ndarray, root: np.ndarray) -> None:
        """Set the coordinates to ``centre + root @ z``, for a lower-triangular root."""
        size, scale = len(centre), np.diag(root)
        weights = np.eye(size) - scale[:, None] * np.linalg.inv(root)
        table = np.zeros(self._table.type.shape)
        table[-1, :size] = centre
        table[:size, :size] = np.tril(weights, -1) + np.diag(scale)
        self._table.set_value(table)


def typical_value(record: Parameter, prior: PriorLike) -> tuple[float, bool]:
    """A value in the middle of a prior, and whether the prior has only positive values."""
    if isinstance(prior, int | float):
        return prior, False
    if plain := _plain_prior(record, prior):
        return plain[2], plain[1][0] >= 0
    with pm.Model(model=None):
        variable = prior.create_variable(record.name)
    draws = pm.draw(variable, 200, random_seed=0, mode="FAST_COMPILE")
    return float(np.median(draws)), bool(draws.min() > 0)


def _plain_prior(record: Parameter, prior: Any) -> tuple[Tensor, Interval, float] | None:
    """A prior as one distribution truncated to the domain, with its support and a point inside.

    Returns None for a prior that is built from several random variables.
    """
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
    if support != (low, high):
        distribution = pm.Truncated.dist(distribution, *np.array(support))
    if not support[0] < start < support[1]:
        start = min(support[0] + 0.5, sum(support) / 2) if support[0] > -np.inf else support[1] - 1
    if not np.isfinite(interpreted([], [pm.logp(distribution, start)])()[0]):
        raise ValueError(f"The prior of {name}, {prior!r}, has invalid arguments")
    return distribution, support, float(start)
