"""What the dynamics of the variance have to say about themselves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor, interpreted
from zoo.data import MarketData
from zoo.equations._checks import Findings, Posterior
from zoo.equations._priors import CORRELATION, REAL, Parameter, Prior, Values
from zoo.equations.dynamics._jumps import NormalJumps

# Parameters that any law can gain. Each is 0, and left out of the model, unless it has a prior.


EQUITY_PREMIUM = Parameter(
    "equity_premium", "price growth for each unit of variance", REAL, Prior("Normal", mu=2, sigma=3)
)
LAM_SIGMA = Parameter(
    "lam_sigma",
    "log of the options' volatility of variance over the path's",
    REAL,
    Prior("Normal", mu=0, sigma=0.5),
    pricing_only=True,
)
LAM_RHO = Parameter(
    "lam_rho",
    "the options' leverage less the path's, in its arctanh",
    REAL,
    Prior("Normal", mu=0, sigma=0.5),
    pricing_only=True,
)
EXTRAS = (EQUITY_PREMIUM, LAM_SIGMA, LAM_RHO)


# The mean and variance of the next variance, from any drift and diffusion.


type Coefficient = Callable[[Tensor], Tensor]

_LEAST_SPREAD = 1e-6  # keeps the digits of a slope where the diffusion vanishes
_LEAST_SHARE = 1e-9  # of v that is left, under a drift that would end at zero


def faded_time(speed: Tensor, dt: Tensor) -> Tensor:
    """The integral of ``exp(-speed t)`` over a step, for a speed that is not zero."""
    return -pt.expm1(-speed * dt) / speed


def step_moments(
    drift: Coefficient, diffusion: Coefficient, v: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance of the variance, `dt` years after it is v. Both are positive.

    They are exact if the drift and the squared diffusion are linear in v, as Heston's are. For a
    linear drift the mean is still exact. Otherwise their errors are of the order dt^3, or dt^2
    for a drift that heads below zero.

    The drift is taken as a line over the variances that the step reaches, about a standard
    deviation to either side. The mean fades exponentially along it, so long steps are stable.
    """
    square = diffusion(v) ** 2
    spread = square * dt / v**2 + _LEAST_SPREAD
    # Two points with the mean v and that relative variance, the same factor above and below v.
    rise = spread / 2 + pt.sqrt(spread * (1 + spread / 4))
    low, high = v / (1 + rise), v * (1 + rise)
    at_low, at_high = drift(low), drift(high)
    # The spread grows through the step, so the drift's curvature counts by half.
    level = (drift(v) + at_low + (at_high - at_low) / (2 + rise)) / 2
    # A line with a negative drift at zero would lead below zero. It is made to end there.
    speed = pt.maximum((at_low - at_high) / (high - low), -level / v)
    speed = pt.switch(pt.abs(speed) < 1e-9, 1e-9, speed)
    time, kept = faded_time(speed, dt), pt.exp(-speed * dt)
    mean = pt.maximum(v * kept + (level + speed * v) * time, _LEAST_SHARE * v)
    reach = pt.sqrt(spread / (1 + spread))
    square_at_end = (diffusion(mean * (1 - reach)) ** 2 + diffusion(mean * (1 + reach)) ** 2) / 2
    return mean, time * (kept * square + square_at_end) / 2


def elasticity(diffusion: Coefficient, where: str) -> float:
    """The power of v with which a diffusion of known parameters grows, over the usual variances."""
    variances = np.array([0.005, 0.02, 0.04, 0.1, 0.3])
    size = interpreted([], [diffusion(pt.constant(variances))])()[0]
    if not (size > 0).all():
        raise ValueError(f"The diffusion must be positive, and is not at {where}")
    return float(np.polyfit(np.log(variances), np.log(size), 1)[0])


def log_moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of the log of a lognormal with these moments."""
    spread = pt.log1p(variance / mean**2)
    return pt.log(mean) - spread / 2, pt.sqrt(spread)


# What a volatility law has to say about itself.


MU = Parameter("mu", "expected rate of price growth", REAL, Prior("Normal", mu=0.05, sigma=0.25))
RHO = Parameter(
    "rho",
    "correlation of price and variance shocks",
    CORRELATION,
    Prior("Uniform", lower=-1, upper=1),
)


_NAMED: dict[str, type["Dynamics"]] = {}


class Unrecorded(ValueError):
    """A tool needs a part of a user's own model that its fit could not record."""


@dataclass(frozen=True)
class Contracts:
    """Options as a pricer sees them."""

    log_moneyness: Tensor
    """Log of strike over forward."""
    maturity: Tensor
    order: Tensor
    """The permutation `pricing_order`."""
    mesh: Tensor | None
    """The law's `mesh`, if it has one."""


def fixed_contracts(
    dynamics: "Dynamics", data: MarketData, k: np.ndarray, maturity: np.ndarray, date: np.ndarray
) -> Contracts:
    """Options as constants, on a mesh that also covers the quotes in `data`."""
    mesh = dynamics.mesh(data, np.r_[maturity, data.quotes["maturity"]])
    arrays = k, maturity, pricing_order(maturity, date), mesh
    return Contracts(*(x if x is None else pt.constant(x) for x in arrays))


def pricing_order(maturity: np.ndarray, date: np.ndarray) -> np.ndarray:
    """Sort quotes so that those which share Fourier terms are neighbours."""
    return np.lexsort((date, maturity)).astype(np.int64)


class Dynamics(ABC):
    """``dv = drift dt + diffusion dW``, and the risk-neutral prices that go with it."""

    name: ClassVar[str]
    title: str
    parameters: tuple[Parameter, ...]
    transitions: ClassVar[dict[str, Any]]
    default_transition = "matched"
    has_exact_moments = False
    """Whether the default steps forecast the mean variance exactly, however long they are."""
    moves = True
    """Whether the variance is a latent path."""
    jumps: NormalJumps | None = None
    """The price's jumps, if it has any."""
    factors: tuple[str, ...] = ()
    """If the variance is a sum: the names of its parts, which a path has on a last axis."""
    path_name = "v"
    """That of the path's variable in a model."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _NAMED[cls.name] = cls

    def total(self, v: Any) -> Any:
        """The whole variance of a path, which is a tensor or a NumPy array."""
        return v[..., 0] + v[..., 1] if self.factors else v

    @property
    def extras(self) -> tuple[Parameter, ...]:
        """The parameters that it gains if they are given priors. Its own may have their names."""
        own = {each.name for each in self.parameters}
        return tuple(each for each in EXTRAS if self.moves and each.name not in own)

    def check_extras(self, names: Collection[str], transition: str) -> None:
        is_wanted = EQUITY_PREMIUM in self.extras and EQUITY_PREMIUM.name in names
        if is_wanted and self.transitions[transition].has_own_returns:
            raise ValueError(f"equity_premium needs another transition than {transition!r}")

    def has(self, extra: Parameter, p: Values) -> bool:
        return extra in self.extras and extra.name in vars(p)

    def growth(self, v: Tensor, p: Values) -> Tensor:
        """The expected rate of price growth."""
        return p.mu + p.equity_premium * v if self.has(EQUITY_PREMIUM, p) else p.mu

    def priced_size(self, size: Tensor, p: Values) -> Tensor:
        """The diffusion, or its `sigma`, with which options are priced."""
        return size * pt.exp(p.lam_sigma) if self.has(LAM_SIGMA, p) else size

    def priced_rho(self, p: Values) -> Tensor:
        """The leverage with which options are priced."""
        return pt.tanh(pt.arctanh(p.rho) + p.lam_rho) if self.has(LAM_RHO, p) else p.rho

    @abstractmethod
    def drift(self, v: Tensor, p: Values) -> Tensor:
        """The drift of the variance under the real-world measure."""

    @abstractmethod
    def diffusion(self, v: Tensor, p: Values) -> Tensor:
        """The variance's own volatility."""

    def with_the_price(self, v: Tensor, p: Values) -> Tensor:
        """The annual covariance of the variance with the log price."""
        return p.rho * self.diffusion(v, p) * pt.sqrt(v) if self.moves else pt.zeros_like(v)

    @abstractmethod
    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the normal law of log v on the first date."""

    @abstractmethod
    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        """Each out-of-the-money option's value per unit of discounted forward, at its own v."""

    @abstractmethod
    def average_variance(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        """The risk-neutral expectation of the average variance to each maturity."""

    def moments(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """The mean and variance of the variance, `dt` years after it is v."""
        return step_moments(lambda x: self.drift(x, p), lambda x: self.diffusion(x, p), v, dt)

    def rough_moments(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """`moments` at a third of the cost, for guiding a sampler."""
        move = pt.maximum(self.drift(v, p) * dt, -v / 2)
        return v + move, self.diffusion(v + move / 2, p) ** 2 * dt

    def speed(self, v: float, p: Values) -> Tensor:
        """The speed of mean reversion: minus the slope of the drift at the variance v."""
        low, high = (self.drift(pt.constant(v * x, dtype="float64"), p) for x in (0.9999, 1.0001))
        return (low - high) / (0.0002 * v)

    def log_motion(self, log_v: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """The drift and diffusion of log v, for a law that takes its steps there."""
        raise NotImplementedError

    def fused_density(self, model: Any) -> tuple[Tensor, Tensor] | None:
        """Any quicker form of the joint term of a model's `v` and `returns`, and v itself."""
        return None

    def mesh(self, data: MarketData, maturity: np.ndarray) -> np.ndarray | None:
        """What the pricer needs to know in advance of these data and maturities."""
        return None

    def more_accurate(self) -> "tuple[Dynamics, str] | None":
        """If the pricer is approximate: a law to measure it against, and advice should it fail."""
        return None

    def with_finer_mesh(self) -> "Dynamics | None":
        """The same law on a finer mesh, if its pricer has one that can be refined."""
        return None

    def assumptions(self, fit: Posterior) -> Findings:
        """Where a fit has left the range that these dynamics suit, or says little of them."""
        return {}, []

    def derived_figures(self, p: Mapping[str, Any]) -> dict[str, Any]:
        """Functions of the draws for `zoo.analysis.derived`, too heavy-tailed to be recorded."""
        return {}

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        """The draws in the papers' units."""
        raise ValueError("A law of your own has no known conversion to daily percent units")

    def derived(self, p: Values) -> dict[str, Tensor]:
        """Risk-neutral parameters to record with the draws of a model that prices options."""
        return {"rho_q": self.priced_rho(p)} if self.has(LAM_RHO, p) else {}

    def _with_sigma_q(self, derived: dict[str, Tensor], p: Values) -> dict[str, Tensor]:
        """For a law whose diffusion is in proportion to `sigma`."""
        if not self.has(LAM_SIGMA, p):
            return derived
        return derived | {"sigma_q": self.priced_size(p.sigma, p)}

    def record(self) -> dict[str, Any]:
        """The name and the constructor's arguments, as JSON values, for a saved fit."""
        return {"name": self.name}


def dynamics_from_record(record: Mapping[str, Any]) -> Dynamics:
    """The inverse of `Dynamics.record`, for a law whose module has been imported."""
    options = dict(record)
    name = options.pop("name")
    if name not in _NAMED:
        raise ValueError(f"This fit is of the model {name!r}, which needs a later svzoo.")
    return _NAMED[name](**options)
