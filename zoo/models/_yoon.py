"""The jump model in the parameters and priors of Yoon (2008, Table 1.7).

The log price drifts by ``mu + m v``, which takes in the jumps' compensation. In a jump the discount
factor changes by `mu_2` on average, and its product with the price by `mu_3`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.data import MarketData
from zoo.equations import REAL, Parameter, Prior, PriorLike, Values
from zoo.equations.factors import DAYS, NormalJumps
from zoo.models._svj_law import Svj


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
_LOG_ERROR = Prior("InverseGamma", alpha=0.001, beta=0.1, squared=True)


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
    priors: dict[str, PriorLike] = {"mu": float(growth.median()) if len(quotes) else 0.0}
    if kind_of_errors == "log":
        priors["error_scale"] = _LOG_ERROR
    return priors
