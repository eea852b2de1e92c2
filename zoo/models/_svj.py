"""Square-root variance with jumps in the price (Yoon, 2008; Pan, 2002; Bates, 1996)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt

from custom_ops.gamma_scheme import GammaScheme
from custom_ops.heston import HestonValues
from zoo.data import MarketData
from zoo.models._assemble import assemble, specify
from zoo.models._errors import Errors
from zoo.models._evaluate import Tensor
from zoo.models._feller import with_feller
from zoo.models._heston import Heston
from zoo.models._jumps import JumpEuler, JumpMatched, mean_jump
from zoo.models._law import DAYS, Contracts, Law
from zoo.models._priors import POSITIVE, REAL, Parameter, Prior, PriorLike, Values
from zoo.models._settings import own_settings

_PRICERS = ("fourier", "gbs")
_INTENSITY = Parameter(
    "intensity", "jumps a year, over the variance", POSITIVE, Prior("LogNormal", mu=3.4, sigma=1.25)
)
_RATE = replace(_INTENSITY, meaning="jumps a year", prior=Prior("LogNormal", mu=0.2, sigma=1.25))
# Options fix the jumps' risk-neutral mean and the variance that they add: hence the shifts.
_JUMPS = (
    Parameter("jump_mean", "of a jump in log price", REAL, Prior("Normal", mu=0, sigma=0.05)),
    Parameter(
        "jump_sd", "of a jump in log price", POSITIVE, Prior("LogNormal", mu=-3, sigma=0.6), power=2
    ),
    Parameter(
        "lam_jump",
        "premium on the jumps' mean",
        REAL,
        Prior("Normal", mu=0, sigma=0.1),
        shift=lambda p: p.jump_mean,
        pricing_only=True,
    ),
)
_LAM_RATE = Parameter(
    "lam_intensity",
    "premium on the log intensity",
    REAL,
    Prior("Normal", mu=0, sigma=0.75),
    shift=lambda p: pt.log(p.intensity * ((p.jump_mean + p.lam_jump) ** 2 + p.jump_sd**2)),
    pricing_only=True,
)
# Quotes fix v (1 + J), so the volatility follows 1 / sqrt(1 + J). Less 1, that keeps its digits.
_LAM_INTENSITY = replace(_LAM_RATE, level=lambda log_j: pt.expm1(-pt.softplus(log_j) / 2))


class Svj(Heston):
    """Heston's variance, and normal jumps in the log price at the rate ``intensity v``.

    Options are priced with the intensity times ``exp(lam_intensity)``, and the mean jump plus
    `lam_jump`.
    """

    name = "svj"
    transitions: ClassVar = {"matched": JumpMatched, "euler": JumpEuler}

    def __init__(self, constant_rate: bool, pricer: str) -> None:
        if pricer not in _PRICERS:
            raise ValueError(f"pricer must be one of {', '.join(_PRICERS)}, not {pricer!r}")
        self.constant_rate, self.pricer = bool(constant_rate), pricer
        self.title = "Bates model" if constant_rate else "SVJ model"
        rate, premium = (_RATE, _LAM_RATE) if constant_rate else (_INTENSITY, _LAM_INTENSITY)
        self.parameters = (*Heston.parameters, rate, *_JUMPS, premium)

    def jump_rate(self, v: Tensor, p: Values) -> Tensor:
        """Jumps a year under the real-world measure."""
        return p.intensity * (pt.ones_like(v) if self.constant_rate else v)

    def derived(self, p: Values) -> dict[str, Tensor]:
        if not hasattr(p, "lam_intensity"):
            return {}
        intensity, mean = p.intensity * pt.exp(p.lam_intensity), p.jump_mean + p.lam_jump
        return super().derived(p) | {"intensity_q": intensity, "jump_mean_q": mean}

    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        kappa, *jumps = self.derived(p).values()
        risk_neutral = pt.stack([kappa, p.kappa * p.theta, p.sigma, p.rho, *jumps, p.jump_sd])
        kind = HestonValues if self.pricer == "fourier" else GammaScheme
        k, maturity, order = contracts.log_moneyness, contracts.maturity, contracts.order
        return kind(constant_rate=self.constant_rate)(k, maturity, v, risk_neutral, order)[0]

    def average_variance(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        # The VIX is the price of a log contract, to which each jump adds 2 (e^jump - 1 - jump).
        diffusive, (_, _, mean) = (
            super().average_variance(v, contracts, p),
            self.derived(p).values(),
        )
        rate = self.jump_rate(diffusive, p) * pt.exp(p.lam_intensity)
        return diffusive + 2 * rate * (mean_jump(mean, p.jump_sd) - mean)

    def more_accurate(self) -> tuple[Law, str] | None:
        if self.pricer == "fourier":
            return None
        return Svj(self.constant_rate, "fourier"), 'Use pricer="fourier" instead.'

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        units = {"intensity": 1 / DAYS if self.constant_rate else 1e-4}
        units |= {"jump_mean": 100, "jump_sd": 100, "lam_intensity": 1, "lam_jump": 100}
        return super().daily_percent(p) | {x: p[x] * unit for x, unit in units.items() if x in p}

    def record(self) -> dict[str, Any]:
        return super().record() | {"constant_rate": self.constant_rate, "pricer": self.pricer}


@own_settings
def svj(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str = "vega",
    *,
    constant_rate: bool = False,
    pricer: str = "fourier",
    feller: bool = False,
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
        premia `lam_intensity` and `lam_jump`.
    constant_rate : bool
        There are `intensity` jumps a year, as in Bates's model, instead of ``intensity * v``.
    pricer : {"fourier", "gbs"}
        The exact price, or Yoon's generalised Black-Scholes formula by the second scheme. That is
        far slower; `fit` measures its error and warns if it is large.

    Examples
    --------
    >>> model = zoo.svj(zoo.example("simulated"), priors={"lam_intensity": 0})  # doctest: +SKIP
    """
    spec = specify(Svj(constant_rate, pricer), data, priors, transition, errors, "normal", dt)
    return assemble(with_feller(spec) if feller else spec)
