"""Priors, and the records that describe a model's parameters."""

import difflib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import PositiveContinuous, Tensor, change_dist_size, interpreted, support_point

# Parameters as tensors, and their ranges.


type Interval = tuple[float, float]

DAYS = 252
"""Trading days in a year."""

REAL: Interval = (-math.inf, math.inf)
POSITIVE: Interval = (0.0, math.inf)
CORRELATION: Interval = (-1.0, 1.0)


class Values(SimpleNamespace):
    """A model's parameters as attributes: ``p.kappa``."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"There is no parameter {name!r}, only {', '.join(vars(self))}")


def constants(values: Mapping[str, Any]) -> Values:
    """Numbers as symbolic parameters."""
    return Values(**{name: pt.constant(x, dtype="float64") for name, x in values.items()})


# Priors, and the records that describe a model's parameters.


class Prior:
    """A PyMC distribution by name, with numbers for its arguments.

    A prior that reaches outside its parameter's range, such as a normal one for `rho`, is
    truncated to that range and normalised. With `squared`, the distribution is that of the
    parameter's square, as with the usual inverse gamma for a variance.

    Examples
    --------
    >>> Prior("LogNormal", mu=1, sigma=0.5)
    Prior("LogNormal", mu=1.0, sigma=0.5)
    """

    def __init__(self, distribution: str, *, squared: bool = False, **arguments: float) -> None:
        names = [
            name
            for name, kind in vars(pm).items()
            if isinstance(kind, type) and issubclass(kind, pm.Continuous)
        ]
        if distribution not in names:
            raise ValueError(
                f"PyMC has no continuous distribution {distribution!r}.{_hint(distribution, names)}"
            )
        signature = inspect.signature(getattr(pm, distribution).dist).parameters.values()
        known = [
            each.name
            for each in signature
            if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        ]
        for name, value in arguments.items():
            # PyMC itself ignores an argument that it does not know.
            if name not in known:
                raise TypeError(f"{distribution} takes {', '.join(known)}, and not {name!r}")
            if not isinstance(value, Real) or math.isnan(value):
                raise TypeError(f"The argument {name} of a Prior must be a number, not {value!r}")
        self.distribution, self.squared = distribution, bool(squared)
        self.arguments = {name: float(value) for name, value in arguments.items()}

    def create_variable(self, name: str) -> Tensor:
        """Add this prior to the current model as the random variable `name`."""
        kind = getattr(pm, self.distribution)
        if not self.squared:
            return kind(name, **self.arguments)
        if not issubclass(kind, PositiveContinuous):
            raise ValueError("A prior of a square must be positive, such as InverseGamma")

        def root(size: Tensor) -> Tensor:
            return pt.sqrt(kind.dist(**self.arguments, size=size))

        def logp(value: Tensor) -> Tensor:
            density = pm.logp(kind.dist(**self.arguments), value**2) + pt.log(2 * value)
            return pt.switch(value > 0, density, -math.inf)

        def logcdf(value: Tensor) -> Tensor:
            return pm.logcdf(kind.dist(**self.arguments), pt.sign(value) * value**2)

        log = pm.distributions.transforms.log
        return pm.CustomDist(name, dist=root, logp=logp, logcdf=logcdf, default_transform=log)

    def __repr__(self) -> str:
        arguments = "".join(f", {name}={value!r}" for name, value in self.arguments.items())
        return f'Prior("{self.distribution}"{arguments}{", squared=True" * self.squared})'

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.distribution, frozenset(self.arguments.items())))


class CreatesVariable(Protocol):
    """Any other prior, such as that of pymc-extras."""

    def create_variable(self, name: str) -> Tensor: ...


@dataclass(frozen=True)
class ProductPrior:
    """A half-normal prior of this `scale` for the parameter times an earlier, positive one."""

    scale: float
    factor: str

    def given(self, p: Values) -> Tensor:
        """The parameter's own law."""
        return pm.HalfNormal.dist(self.scale / getattr(p, self.factor))

    def create_variable(self, name: str) -> Tensor:
        """A law of the right support and a usual size. `given` takes its place in the model."""
        return pm.HalfNormal(name, 0.04)


FREE = "free"
"""In place of a prior: the parameter's default one."""

type PriorLike = CreatesVariable | float | Sequence[float] | str


@dataclass(frozen=True)
class Limit:
    """A bound on a parameter that depends on the earlier ones."""

    at: Callable[[Values], Tensor]
    is_upper: bool
    reason: str = "feller=True"


@dataclass(frozen=True)
class Parameter:
    """One row of a model's table of parameters."""

    name: str
    meaning: str
    domain: Interval
    prior: PriorLike
    pricing_only: bool = False
    """Whether the parameter is left out when the data have no option prices."""
    labels: tuple[str, tuple[str, ...]] | None = None
    """For a vector: its dimension, and its elements' names. They have one prior, independently."""
    limit: Limit | None = None

    @property
    def size(self) -> int:
        return len(self.labels[1]) if self.labels else 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) if self.labels else ()

    @property
    def positive(self) -> bool:
        return self.domain[0] >= 0


def choose_priors(
    parameters: Sequence[Parameter], given: Mapping[str, PriorLike] | None
) -> dict[str, PriorLike]:
    """Check the user's priors and fill in the defaults."""
    records = {parameter.name: parameter for parameter in parameters}
    chosen = {name: record.prior for name, record in records.items()}
    for name, prior in (given or {}).items():
        if name not in records:
            raise ValueError(
                f"This model has no parameter {name!r}.{_hint(name, list(records))} "
                f"Its parameters are {', '.join(records)}."
            )
        if isinstance(prior, str) and prior == FREE:
            continue
        if isinstance(prior, Real | list | tuple | np.ndarray):
            prior = _fixed(records[name], np.asarray(prior, dtype=float))
        elif not hasattr(prior, "create_variable"):
            raise TypeError(
                f"The prior of {name} must be a number, a zoo.Prior, {FREE!r} or an object with "
                f"create_variable(name), not {prior!r}"
            )
        chosen[name] = prior
    return chosen


def _fixed(record: Parameter, value: np.ndarray) -> float | list[float]:
    low, high = record.domain
    if value.ndim and (not record.labels or value.shape != (record.size,)):
        each = f", or one for each of {record.labels[1]}" if record.labels else ""
        raise ValueError(f"Fix {record.name} with one number{each}")
    if not ((low < value) & (value < high)).all():
        raise ValueError(
            f"{record.name} cannot be fixed at {value}: it lies strictly between {low} and {high}"
        )
    return np.broadcast_to(value, record.size).tolist() if record.labels else float(value)


def _hint(word: str, choices: list[str]) -> str:
    close = difflib.get_close_matches(str(word), choices, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


# Priors that are one distribution: their support, their middle, and their truncation.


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
