"""The model with jumps in the price, and its presets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_ops import GammaScheme, HestonValues
from zoo.backend import Tensor, own_settings
from zoo.blocks import as_errors, assemble, check_data, specify, with_feller
from zoo.data import MarketData
from zoo.equations import FREE, POSITIVE, REAL, Parameter, Prior, PriorLike, Values
from zoo.equations.dynamics import (
    CONSTANT_RATE,
    DAYS,
    JUMP_PARAMETERS,
    Contracts,
    Dynamics,
    NormalJumps,
)
from zoo.equations.observations import Errors
from zoo.equations.transitions import Euler, Matched
from zoo.models._heston import Heston, square_root_geometry
from zoo.transport import Geometry, Reparameterisation

# Square-root variance with jumps in the price (Yoon, 2008; Pan, 2002; Bates, 1996).


_PRICERS = ("fourier", "gbs")
_INTENSITY = Parameter(
    "intensity", "jumps a year, over the variance", POSITIVE, Prior("LogNormal", mu=3.4, sigma=1.25)
)
_BASE = replace(CONSTANT_RATE, name="base_intensity", meaning="jumps a year at no variance")


class Svj(Heston):
    """Heston's variance, and normal jumps in the log price at the rate ``intensity v``.

    Options are priced with the intensity times ``exp(lam_intensity)``, and the mean jump plus
    `lam_jump`. Any `base_intensity` adds to the rate, and has the same premium.
    """

    name = "svj"
    transitions: ClassVar = {"matched": Matched, "euler": Euler}
    jumps: NormalJumps

    def __init__(self, constant_rate: bool = False, pricer: str = "fourier") -> None:
        if pricer not in _PRICERS:
            raise ValueError(f"pricer must be one of {', '.join(_PRICERS)}, not {pricer!r}")
        self.constant_rate, self.pricer = bool(constant_rate), pricer
        self.title = "Bates model" if constant_rate else "SVJ model"
        self.parameters = (
            *Heston.parameters,
            CONSTANT_RATE if constant_rate else _INTENSITY,
            *JUMP_PARAMETERS,
        )
        self.jumps = NormalJumps(self.jump_rate)

    @property
    def extras(self) -> tuple[Parameter, ...]:
        has_two_rates = self.pricer == "fourier" and not self.constant_rate
        return (_BASE,) * has_two_rates + super().extras

    def jump_rate(self, v: Tensor, p: Values) -> Tensor:
        """Jumps a year under the real-world measure."""
        rate = p.intensity * (pt.ones_like(v) if self.constant_rate else v)
        return rate + p.base_intensity if self.has(_BASE, p) else rate

    def derived(self, p: Values) -> dict[str, Tensor]:
        derived = super().derived(p) | {
            "intensity_q": self.jumps.priced_rate(p.intensity, p),
            "jump_mean_q": self.jumps.priced_sizes(p).jump_mean,
        }
        if self.has(_BASE, p):
            derived["base_intensity_q"] = self.jumps.priced_rate(p.base_intensity, p)
        return derived

    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        q = Values(**self.derived(p))
        jumps = [q.intensity_q, q.jump_mean_q, p.jump_sd]
        if self.has(_BASE, p):
            jumps.append(q.base_intensity_q)
        risk_neutral = pt.stack([*self.risk_neutral(p), *jumps])
        kind = HestonValues if self.pricer == "fourier" else GammaScheme
        k, maturity, order = contracts.log_moneyness, contracts.maturity, contracts.order
        return kind(constant_rate=self.constant_rate)(k, maturity, v, risk_neutral, order)[0]

    def average_variance(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        diffusive = super().average_variance(v, contracts, p)
        return diffusive + self.jumps.added_swap_variance(diffusive, p)

    def more_accurate(self) -> tuple[Dynamics, str] | None:
        if self.pricer == "fourier":
            return None
        return type(self)(self.constant_rate, "fourier"), 'Use pricer="fourier" instead.'

    def derived_figures(self, p: Mapping[str, Any]) -> dict[str, Any]:
        """With the premia of Yoon's discount factor, as `zoo.pricing.Premia` takes them."""
        figures = super().derived_figures(p)
        if "lam_jump" in p:
            figures["eta_v"] = -p["lam"] / p["sigma"]
            figures["mu_2"] = np.expm1(p["lam_intensity"])
            log_move = p["jump_mean"] + p["lam_jump"] + p["jump_sd"] ** 2 / 2
            figures["mu_3"] = np.expm1(p["lam_intensity"] + log_move)
        return figures

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        figures = super().daily_percent(p) | self.jumps.daily_percent(p)
        if not self.constant_rate:
            figures["intensity"] = p["intensity"] * 1e-4
        if _BASE.name in p:
            figures[_BASE.name] = p[_BASE.name] / DAYS
        return figures

    def record(self) -> dict[str, Any]:
        return super().record() | {"constant_rate": self.constant_rate, "pricer": self.pricer}


def jump_shifts(
    intensity: Callable[[Values], Tensor], constant_rate: bool
) -> dict[str, Reparameterisation]:
    """Options fix the jumps' risk-neutral mean, and the variance J or J v that they add.

    Their real-world rate is about the `intensity`, or that times v.
    """

    def log_added(p: Values) -> Tensor:
        return pt.log(intensity(p)) + _log_square(p)

    def volatility(log_j: Tensor) -> Tensor:
        """Quotes fix v (1 + J), so it follows 1 / sqrt(1 + J). Less 1, that keeps its digits."""
        return pt.expm1(-pt.softplus(log_j) / 2)

    return {
        "jump_sd": Reparameterisation(power=2, leads=True),
        "lam_jump": Reparameterisation(shift=lambda p: p.jump_mean),
        "lam_intensity": Reparameterisation(
            shift=log_added, level=None if constant_rate else volatility
        ),
    }


def _log_square(p: Values) -> Tensor:
    """Of a jump's risk-neutral mean square."""
    return pt.log((p.jump_mean + p.lam_jump) ** 2 + p.jump_sd**2)


def _geometry(constant_rate: bool) -> Geometry:
    base = {"base_intensity": Reparameterisation(shift=lambda p: p.lam_intensity + _log_square(p))}
    return square_root_geometry().adding(jump_shifts(lambda p: p.intensity, constant_rate) | base)


# The jump model in the parameters and priors of Yoon (2008, Table 1.7).
#
# The log price drifts by ``mu + m v``, which takes in the jumps' compensation. In a jump the
# discount factor changes by `mu_2` on average, and its product with the price by `mu_3`.


def _uniform(lower: float, upper: float, unit: float = 1.0) -> Prior:
    return Prior("Uniform", lower=lower * unit, upper=upper * unit)


_PRIORS = {
    "kappa": _uniform(0, 0.05, DAYS),
    "theta": _uniform(0.2, 0.8, DAYS / 1e4),
    "sigma": _uniform(0, 0.3, DAYS / 100),
    "rho": _uniform(-0.8, -0.3),
    "lam": _uniform(-0.05, 0, DAYS),
    "intensity": _uniform(10, 15),
    "jump_mean": Prior("Normal", mu=0, sigma=0.1),
    "jump_sd": Prior("InverseGamma", alpha=0.2, beta=0.2, squared=True),
}
# Uncut, that prior has a third of its mass on jumps that multiply the price by thousands.
_JUMP_SDS = (0.0, 1.0)
_OWN = (
    Parameter("m", "drift of the log price, over v", REAL, Prior("Normal", mu=3, sigma=0.5)),
    Parameter("mu_2", "the discount factor's jump", (-1, inf), _uniform(0, 0.2), True),
    Parameter("mu_3", "the discounted price's jump", (-1, inf), _uniform(-0.2, 0.2), True),
)
_YOON_ERRORS = {"log": {"error_scale": Prior("InverseGamma", alpha=0.001, beta=0.1, squared=True)}}


@dataclass(frozen=True)
class _PricedByDiscountFactor(NormalJumps):
    def priced_rate(self, rate: Tensor, p: Values) -> Tensor:
        return rate * (1 + p.mu_2)

    def priced_sizes(self, p: Values) -> Values:
        mean = pt.log1p(p.mu_3) - pt.log1p(p.mu_2) - p.jump_sd**2 / 2
        return Values(jump_mean=mean, jump_sd=p.jump_sd)


class Yoon(Svj):
    """`Svj` with `mu_2` and `mu_3` in place of the jumps' premia, and with `m`."""

    name = "yoon"

    def __init__(self, constant_rate: bool, pricer: str) -> None:
        super().__init__(constant_rate, pricer)
        shared = [each for each in self.parameters if not each.name.startswith("lam_")]
        shared = [replace(each, prior=_PRIORS.get(each.name, each.prior)) for each in shared]
        shared = [replace(x, domain=_JUMP_SDS) if x.name == "jump_sd" else x for x in shared]
        self.parameters = (*shared, *_OWN)
        self.jumps = _PricedByDiscountFactor(self.jump_rate)

    @property
    def extras(self) -> tuple[Parameter, ...]:
        return ()

    def growth(self, v: Tensor, p: Values) -> Tensor:
        return p.mu + (p.m + 0.5) * v + self.jumps.growth(v, p)

    def derived(self, p: Values) -> dict[str, Tensor]:
        return super().derived(p) | {"eta_v": -p.lam / p.sigma}

    def derived_figures(self, p: Mapping[str, Any]) -> dict[str, Any]:
        premia = {name: p[name] for name in ("eta_v", "mu_2", "mu_3") if name in p}
        return super().derived_figures(p) | premia

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return super().daily_percent(p) | {x.name: p[x.name] for x in _OWN if x.name in p}


def yoon_priors(data: MarketData, kind_of_errors: str) -> dict[str, PriorLike]:
    """Those that the law's table lacks. `mu` is the interest rate, which the forwards show."""
    quotes = data.quotes
    growth = np.log(quotes["forward"] / data.prices[quotes["date"]].to_numpy()) / quotes["maturity"]
    mu = float(growth.median()) if len(quotes) else 0.0
    return {"mu": mu, **_YOON_ERRORS.get(kind_of_errors, {})}


# The model with jumps in the price, and its presets.


# Surface errors can mimic a smile, so months of quotes say little of the jumps' size. Left free,
# they turn into a floor under the variance: a hundred tiny ones a year. So the size is fixed at
# an index's, a fall of a few percent, and only the rates are fitted.
_MARKET: dict[str, PriorLike] = {
    "intensity": Prior("LogNormal", mu=2.3, sigma=0.5),
    "base_intensity": Prior("LogNormal", mu=-1.4, sigma=0.5),
    "jump_mean": -0.025,
    "jump_sd": 0.04,
    "lam_jump": -0.02,
    "lam_intensity": 0.0,
    "lam_sigma": FREE,
    "lam_rho": FREE,
}


@own_settings
def svj(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str | None = None,
    *,
    constant_rate: bool = False,
    pricer: str = "fourier",
    feller: bool = False,
    preset: str | None = None,
    dt: float | None = None,
) -> pm.Model:
    """Heston's model with normal jumps in the log price, which come faster when variance is high.

    The jumps are summed out. `zoo.analysis.jumps` recovers each date's from the fit.

    Parameters
    ----------
    data, transition, errors, feller, dt
        As for `heston`, without exact steps.
    priors : mapping, optional
        For Heston's parameters, for `intensity`, `jump_mean` and `jump_sd`, and for the jump risk
        premia `lam_intensity` and `lam_jump`. One for `base_intensity` adds jumps at a constant
        rate.
    constant_rate : bool
        There are `intensity` jumps a year, as in Bates's model, instead of ``intensity * v``.
    pricer : {"fourier", "gbs"}
        The exact price, or Yoon's generalised Black-Scholes formula by the second scheme. That is
        far slower; `fit` measures its error and warns if it is large.
    preset : {None, "market", "yoon"}
        "market" is what we recommend for real index options: jumps of a fixed size at both rates,
        and a path with its own volatility of variance and leverage. "yoon" has the dissertation's
        narrow priors, Euler steps and log errors, and its `m`, `eta_v`, `mu_2` and `mu_3`.
        `priors` and `errors` override a preset's parts.

    Examples
    --------
    >>> model = zoo.svj(zoo.example("simulated"), priors={"lam_intensity": 0})  # doctest: +SKIP
    """
    if preset not in (None, "market", "yoon"):
        raise ValueError(
            f'preset must be None or "market", or the dissertation\'s "yoon", not {preset!r}'
        )
    dynamics, geometry = Svj(constant_rate, pricer), _geometry(bool(constant_rate))
    if preset == "market":
        if constant_rate or pricer != "fourier":
            raise ValueError(
                'preset="market" has jumps at both rates, and needs the Fourier pricer'
            )
        priors = {**_MARKET, **(priors or {})}
    if preset == "yoon":
        if constant_rate:
            raise ValueError('preset="yoon" has jumps at a rate in proportion to the variance')
        check_data(data, dt)
        dynamics, geometry = Yoon(False, pricer), square_root_geometry()
        errors = as_errors(errors or "log", data)
        priors = {**yoon_priors(data, errors.kind), **(priors or {})}
        transition = transition or "euler"
    spec = specify(dynamics, geometry, data, priors, transition, errors, "normal", dt)
    return assemble(with_feller(spec) if feller else spec)
