"""Square-root variance with jumps in the price (Yoon, 2008; Pan, 2002; Bates, 1996)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from custom_ops import GammaScheme, HestonValues
from zoo.backend import Tensor
from zoo.equations import POSITIVE, Parameter, Prior, Values
from zoo.equations.factors import (
    CONSTANT_RATE,
    DAYS,
    JUMP_PARAMETERS,
    Contracts,
    Law,
    NormalJumps,
)
from zoo.equations.steps import Euler, Matched
from zoo.models._heston import Heston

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
        return diffusive + self.jumps.in_the_vix(diffusive, p)

    def more_accurate(self) -> tuple[Law, str] | None:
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
