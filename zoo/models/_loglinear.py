"""Log-linear volatility (Cheng, Gallant, Ji and Lee, 2007)."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_ops import GaussianScheme, LogLinearReturns
from zoo.backend import Tensor, own_settings
from zoo.blocks import as_errors, assemble, specify
from zoo.data import MarketData
from zoo.equations import POSITIVE, REAL, Parameter, Prior, PriorLike, Values
from zoo.equations.dynamics import (
    DAYS,
    EQUITY_PREMIUM,
    LAM_SIGMA,
    MU,
    RHO,
    Contracts,
    Dynamics,
    OneFactor,
)
from zoo.equations.observations import Errors
from zoo.equations.transitions import RETURN_DF, LogEuler, OrnsteinUhlenbeck
from zoo.transport import Geometry, Reparameterisation

PIVOT = math.log(DAYS * 0.01**2)
"""The log variance at 1% a day. The paper's h is log v minus this."""

_PRICERS = ("accurate", "quadrature", "interpolated")


def _uniform(low: float, high: float, unit: float = DAYS) -> Prior:
    return Prior("Uniform", lower=low * unit, upper=high * unit)


_KAPPA = Parameter(
    "kappa", "speed of mean reversion", POSITIVE, Prior("LogNormal", mu=1.8, sigma=1)
)
_THETA = Parameter("theta", "median variance", POSITIVE, Prior("LogNormal", mu=-3.5, sigma=1.5))
_SIGMA = Parameter("sigma", "volatility of log v", POSITIVE, Prior("LogNormal", mu=1, sigma=0.7))
_LAM0 = Parameter(
    "lam0", "risk premium's intercept", REAL, Prior("Normal", mu=0, sigma=10), pricing_only=True
)
_LAM1 = Parameter(
    "lam1", "risk premium's slope", REAL, Prior("Normal", mu=0, sigma=10), pricing_only=True
)

_PARAMETERS = {
    None: (MU, _KAPPA, _THETA, _SIGMA, RHO, _LAM0, _LAM1),
    # The paper's priors are flat in alpha, which therefore takes the place of theta.
    "paper": (
        replace(MU, prior=Prior("Normal", mu=0, sigma=10 * DAYS)),
        replace(_KAPPA, prior=_uniform(0, 0.9)),
        Parameter("alpha", "drift of log v at 1% a day", REAL, _uniform(-1.5, 1)),
        replace(_SIGMA, prior=_uniform(0, 1.5, DAYS**0.5)),
        replace(RHO, prior=_uniform(-1, 0.5, 1)),
        replace(_LAM0, prior=_uniform(-0.5, 0.2)),
        replace(_LAM1, prior=_uniform(-0.5, 0.2)),
    ),
}
# The middles of the paper's bounds are far from any market.
_PAPER_START = {"kappa": 10.0, "alpha": 0.0, "sigma": 3.0, "lam0": 0.0, "lam1": 0.0}
_PAPER_ERRORS = {
    "log": {"error_scale": Prior("InverseGamma", alpha=2, beta=2 * 0.005**2, squared=True)}
}


class LogLinear(OneFactor):
    """With h = log v - PIVOT, ``dh = (alpha - kappa h) dt + sigma dW``.

    alpha is kappa (log theta - PIVOT), and the risk premium on h is ``lam0 + lam1 h``.
    """

    name, title = "loglinear", "Log-linear model"
    transitions: ClassVar = {"lognormal": OrnsteinUhlenbeck, "euler": LogEuler}
    default_transition = "lognormal"
    has_exact_moments = True

    def __init__(
        self, pricer: str = "accurate", preset: str | None = None, refinement: float = 1.0
    ) -> None:
        super().__init__(refinement)
        if pricer not in _PRICERS:
            raise ValueError(f"pricer must be one of {', '.join(_PRICERS)}, not {pricer!r}")
        if preset not in _PARAMETERS:
            raise ValueError(f'preset must be None or "paper", not {preset!r}')
        self.pricer, self.preset, self.parameters = pricer, preset, _PARAMETERS[preset]

    def alpha(self, p: Values) -> Tensor:
        return p.alpha if self.preset == "paper" else p.kappa * (pt.log(p.theta) - PIVOT)

    def log_motion(self, log_v: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return self.alpha(p) - p.kappa * (log_v - PIVOT), p.sigma

    def speed(self, v: float, p: Values) -> Tensor:
        return p.kappa

    def drift(self, v: Tensor, p: Values) -> Tensor:
        return v * (self.log_motion(pt.log(v), p)[0] + p.sigma**2 / 2)

    def diffusion(self, v: Tensor, p: Values) -> Tensor:
        return p.sigma * v

    def premium(self, v: Tensor, p: Values) -> Tensor:
        in_logs = p.lam0 + p.lam1 * (pt.log(v) - PIVOT)
        if self.has(LAM_SIGMA, p):  # which leaves the drift of log v as it is
            in_logs += (p.sigma**2 - self.priced_size(p.sigma, p) ** 2) / 2
        return v * in_logs

    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        return PIVOT + self.alpha(p) / p.kappa, p.sigma / pt.sqrt(2 * p.kappa)

    def derived(self, p: Values) -> dict[str, Tensor]:
        return self._with_sigma_q({"kappa_q": p.kappa + p.lam1} | super().derived(p), p)

    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        if self.pricer == "accurate":
            return super().time_value(v, contracts, p)
        kappa_q = p.kappa + p.lam1
        sigma, rho = self.priced_size(p.sigma, p), self.priced_rho(p)
        risk_neutral = pt.stack([self.alpha(p) - p.lam0 + kappa_q * PIVOT, kappa_q, sigma, rho])
        scheme = GaussianScheme(interpolated=self.pricer == "interpolated")
        k, maturity = contracts.log_moneyness, contracts.maturity
        return pt.maximum(scheme(k, maturity, v, risk_neutral, contracts.order)[0], 0.0)

    def fused_density(self, model: pm.Model) -> tuple[Tensor, Tensor] | None:
        """On normal returns alone, the graph's loops over the dates would be all of the work."""
        op = model["v"].owner.op
        smoother, dt, p = op.transform, op.timeline.dt, op.transform.inputs
        if smoother.likelihoods or RETURN_DF.name in vars(p) or self.has(EQUITY_PREMIUM, p):
            return None
        smoother.ready()
        level, sigma = self.log_motion(0.0, p)
        (parameters,) = model.replace_rvs_by_values(
            [pt.stack([p.mu, level, p.kappa, sigma, p.rho, *self.start(p)])]
        )
        observed = pt.stack([model["log_return"], pt.ones_like(model["log_return"])])
        if "return_step" in model:
            observed = pt.zeros((2, dt.shape[0]))[:, model["return_step"]].set(observed)
        z, rows = model.rvs_to_values[model["v"]], smoother.arrays()[0]
        density = LogLinearReturns(exact=op.specification.transition == "lognormal")
        logp, _, _, v = density(z, parameters, rows, observed, dt)
        return logp[0], v

    def more_accurate(self) -> tuple[Dynamics, str]:
        if self.pricer == "accurate":
            return super().more_accurate()
        return LogLinear("accurate", self.preset, 2), 'Use pricer="accurate" instead.'

    def with_finer_mesh(self) -> Dynamics | None:
        return super().with_finer_mesh() if self.pricer == "accurate" else None

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        alpha = p["alpha"] if "alpha" in p else p["kappa"] * (np.log(p["theta"]) - PIVOT)
        sigma = p["sigma"] / DAYS**0.5
        premia = {f"nu{i + 1}": p[f"lam{i}"] / DAYS / sigma for i in (0, 1) if f"lam{i}" in p}
        # The paper's mu is the drift of the log price.
        lean = p.get("equity_premium", 0) - 0.5
        mu = 100 * (p["mu"] + lean * p["v"].mean("date")) / DAYS
        motion = {"alpha": alpha / DAYS, "beta": -p["kappa"] / DAYS, "sigma": sigma}
        return {"mu": mu, **motion, "rho": p["rho"], **premia, "h": np.log(p["v"]) - PIVOT}

    def record(self) -> dict[str, Any]:
        options = {"pricer": self.pricer, "preset": self.preset, "refinement": self.refinement}
        return super().record() | options


def _geometry(dynamics: LogLinear) -> Geometry:
    """Options fix the risk-neutral intercept and slope. Steps in log v meet no bound at zero."""
    parameters = {
        "theta": Reparameterisation(speed="kappa"),
        "lam0": Reparameterisation(shift=lambda p: -dynamics.alpha(p)),
        "lam1": Reparameterisation(shift=lambda p: p.kappa),
    }
    return Geometry(parameters, few_dates=500)


@own_settings
def loglinear(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str | None = None,
    *,
    returns: str = "normal",
    pricer: str = "accurate",
    preset: str | None = None,
    refinement: float = 1.0,
    dt: float | None = None,
) -> pm.Model:
    """The log-linear model, ``d log v = kappa (log theta - log v) dt + sigma dW``, with leverage.

    Parameters
    ----------
    data, errors, returns, dt
        As for `heston`.
    transition : {"lognormal", "euler"}, optional
        "lognormal", the default, is the variance's exact step. "euler" is the paper's step in
        log v, and the default with a `preset`.
    priors : mapping, optional
        For `mu`, `kappa`, `theta`, `sigma`, `rho`, the risk premia `lam0` and `lam1`, and the
        error parameters. All are annual and decimal.
    pricer : {"accurate", "quadrature", "interpolated"}
        The PDE pricer, or the paper's Gaussian schemes GS(Q) and GS(QI). Those fail when
        volatility is persistent; `fit` measures their error and warns.
    preset : {None, "paper"}
        "paper" starts from the priors of Cheng et al., with `alpha` in place of `theta`. Their
        prior of `error_scale` goes with ``errors="log"``.
    refinement : float
        Over 1, the accurate pricer's mesh is finer and wider, and slower.

    Examples
    --------
    >>> model = zoo.loglinear(zoo.example("eurjpy").select("1999", "2002"))  # doctest: +SKIP
    """
    dynamics = LogLinear(pricer, preset, refinement)
    if preset == "paper":
        errors = as_errors(errors, data, is_paper=True)
        priors = {**_PAPER_ERRORS.get(errors.kind, {}), **(priors or {})}
    transition = transition or ("euler" if preset else None)
    geometry = _geometry(dynamics).starting_at(_PAPER_START if preset else {})
    return assemble(specify(dynamics, geometry, data, priors, transition, errors, returns, dt))
