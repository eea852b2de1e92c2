"""Square-root variance with jumps in the price (Yoon, 2008; Pan, 2002; Bates, 1996)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt

from custom_ops import GammaScheme, HestonValues
from zoo.backend import Tensor, own_settings
from zoo.blocks import assemble, specify, with_feller
from zoo.data import MarketData
from zoo.equations import FREE, POSITIVE, Parameter, Prior, PriorLike, Values
from zoo.equations.factors import (
    CONSTANT_RATE,
    DAYS,
    JUMP_PARAMETERS,
    Contracts,
    Law,
    NormalJumps,
)
from zoo.equations.observations import USUAL_KIND, Errors
from zoo.equations.steps import Euler, Matched
from zoo.geometry import jump_hints
from zoo.models._heston import Heston

_PRICERS = ("fourier", "gbs")
_INTENSITY = Parameter(
    "intensity", "jumps a year, over the variance", POSITIVE, Prior("LogNormal", mu=3.4, sigma=1.25)
)
_BASE = replace(CONSTANT_RATE, name="base_intensity", meaning="jumps a year at no variance")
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
# Left free, the shared level grows until it can take a crash in place of the variance. The
# posterior then has several modes. Free degrees of freedom would fall to make up for a fixed level.
_MARKET_SURFACE = {
    "error_level": 0.004,
    "error_days": 12.0,
    "error_expiry_days": 5.0,
    "error_df": 6.0,
}


class Svj(Heston):
    """Heston's variance, and normal jumps in the log price at the rate ``intensity v``.

    Options are priced with the intensity times ``exp(lam_intensity)``, and the mean jump plus
    `lam_jump`. Any `base_intensity` adds to the rate, and has the same premium.
    """

    name = "svj"
    transitions: ClassVar = {"matched": Matched, "euler": Euler}
    jumps: NormalJumps

    def __init__(self, constant_rate: bool, pricer: str) -> None:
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
        return Svj(self.constant_rate, "fourier"), 'Use pricer="fourier" instead.'

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        figures = super().daily_percent(p) | self.jumps.daily_percent(p)
        if not self.constant_rate:
            figures["intensity"] = p["intensity"] * 1e-4
        if _BASE.name in p:
            figures[_BASE.name] = p[_BASE.name] / DAYS
        return figures

    def record(self) -> dict[str, Any]:
        return super().record() | {"constant_rate": self.constant_rate, "pricer": self.pricer}


@own_settings
def svj(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str = USUAL_KIND,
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
        As for `heston`, without exact steps. The errors are "vega" unless the preset has others.
    priors : mapping, optional
        For Heston's parameters, for `intensity`, `jump_mean` and `jump_sd`, and for the jump risk
        premia `lam_intensity` and `lam_jump`. One for `base_intensity` adds jumps at a constant
        rate.
    constant_rate : bool
        There are `intensity` jumps a year, as in Bates's model, instead of ``intensity * v``.
    pricer : {"fourier", "gbs"}
        The exact price, or Yoon's generalised Black-Scholes formula by the second scheme. That is
        far slower; `fit` measures its error and warns if it is large.
    preset : {None, "market"}
        "market" is what we recommend for real index options: surface errors, jumps of a fixed
        size at both rates, and a path with its own volatility of variance and leverage. `priors`
        and `errors` override its parts.

    Examples
    --------
    >>> model = zoo.svj(zoo.example("simulated"), priors={"lam_intensity": 0})  # doctest: +SKIP
    """
    law, hints = Svj(constant_rate, pricer), jump_hints(bool(constant_rate))
    if preset not in (None, "market"):
        raise ValueError(f'preset must be None or "market", not {preset!r}')
    if preset and (constant_rate or pricer != "fourier"):
        raise ValueError('preset="market" has jumps at both rates, and needs the Fourier pricer')
    if errors is USUAL_KIND:
        errors = "surface" if preset else "vega"
    if preset:
        is_surface = getattr(errors, "kind", errors) == "surface"
        priors = {**_MARKET, **(_MARKET_SURFACE if is_surface else {}), **(priors or {})}
    spec = specify(law, hints, data, priors, transition, errors, "normal", dt)
    return assemble(with_feller(spec) if feller else spec)
