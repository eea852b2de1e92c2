"""Heston's square-root model."""

from collections.abc import Mapping
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt

from custom_ops import HestonValues
from zoo.backend import Tensor, own_settings
from zoo.blocks import as_errors, assemble, specify, with_feller
from zoo.data import MarketData
from zoo.equations import POSITIVE, REAL, Parameter, Prior, PriorLike, ProductPrior, Values
from zoo.equations.dynamics import DAYS, MU, RHO, Contracts, Dynamics, faded_time
from zoo.equations.observations import Errors
from zoo.equations.transitions import Euler, Exact, Matched
from zoo.ops import linear_average
from zoo.transport import Geometry, Reparameterisation

THETA = Parameter("theta", "long-run variance", POSITIVE, Prior("LogNormal", mu=-3.2, sigma=1.25))

_UNIT = (DAYS / 100) ** 2  # of kappa theta and of sigma^2, from daily percent
_PRESETS: dict[str | None, dict[str, PriorLike]] = {
    None: {},
    "yang": {
        "mu": Prior("Normal", mu=0, sigma=5 * DAYS / 100),
        "kappa": Prior("HalfNormal", sigma=DAYS),
        "theta": ProductPrior(_UNIT, "kappa"),
        "sigma": Prior("InverseGamma", alpha=2.5, beta=0.1 * _UNIT, squared=True),
    },
}


class Heston(Dynamics):
    """``dv = kappa (theta - v) dt + sigma sqrt(v) dW``, with a risk premium of ``lam v``."""

    name, title = "heston", "Heston model"
    transitions: ClassVar[dict[str, Any]] = {"matched": Matched, "euler": Euler, "exact": Exact}
    has_exact_moments = True
    parameters: tuple[Parameter, ...] = (
        MU,
        Parameter(
            "kappa", "speed of mean reversion", POSITIVE, Prior("LogNormal", mu=1.4, sigma=1)
        ),
        THETA,
        Parameter(
            "sigma", "volatility of variance", POSITIVE, Prior("LogNormal", mu=-0.7, sigma=1)
        ),
        RHO,
        Parameter(
            "lam", "variance risk premium", REAL, Prior("Normal", mu=0, sigma=5), pricing_only=True
        ),
    )

    def drift(self, v: Tensor, p: Values) -> Tensor:
        return p.kappa * (p.theta - v)

    def diffusion(self, v: Tensor, p: Values) -> Tensor:
        return p.sigma * pt.sqrt(v)

    def moments(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        time = faded_time(p.kappa, dt)
        left, gained = v * (1 - p.kappa * time), p.kappa * p.theta * time
        return left + gained, p.sigma**2 * time * (left + gained / 2)

    rough_moments = moments

    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        # The lognormal with the stationary law's mean and variance.
        spread = pt.log1p(p.sigma**2 / (2 * p.kappa * p.theta))
        return pt.log(p.theta) - spread / 2, pt.sqrt(spread)

    def derived(self, p: Values) -> dict[str, Tensor]:
        return self._with_sigma_q({"kappa_q": p.kappa + p.lam} | super().derived(p), p)

    def risk_neutral(self, p: Values) -> list[Tensor]:
        """The kernel's first four parameters."""
        sigma = self.priced_size(p.sigma, p)
        return [p.kappa + p.lam, p.kappa * p.theta, sigma, self.priced_rho(p)]

    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        risk_neutral = pt.stack(self.risk_neutral(p))
        k, maturity = contracts.log_moneyness, contracts.maturity
        return HestonValues()(k, maturity, v, risk_neutral, contracts.order)[0]

    def average_variance(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        return linear_average(contracts.maturity[0], v, p.kappa + p.lam, p.kappa * p.theta)

    def derived_figures(self, p: Mapping[str, Any]) -> dict[str, Any]:
        figures = {"feller_ratio": 2 * p["kappa"] * p["theta"] / p["sigma"] ** 2}
        if "lam" in p:
            figures["theta_q"] = p["kappa"] * p["theta"] / (p["kappa"] + p["lam"])
        return figures

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        units = {"mu": 100, "kappa": 1, "theta": 1e4, "sigma": 100, "rho": DAYS, "lam": 1, "v": 1e4}
        units |= {"equity_premium": DAYS / 100, "lam_sigma": DAYS, "lam_rho": DAYS}
        return {name: p[name] * unit / DAYS for name, unit in units.items() if name in p}


def square_root_geometry(end: str = "") -> Geometry:
    """Options fix kappa * theta and kappa + lam, and say nothing of kappa.

    The names of a factor's parameters may have an `end`.
    """
    speed = f"kappa{end}"
    parameters = {
        f"theta{end}": Reparameterisation(shift=lambda p: pt.log(getattr(p, speed)), speed=speed),
        f"lam{end}": Reparameterisation(shift=lambda p: getattr(p, speed)),
    }
    return Geometry(parameters, square_root_like=True)


@own_settings
def heston(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str | None = None,
    *,
    feller: bool = False,
    returns: str = "normal",
    preset: str | None = None,
    dt: float | None = None,
) -> pm.Model:
    """Heston's model of the returns in `data`, and of any quotes and volatility index.

    Parameters
    ----------
    data : MarketData
        From `read_market` or `example`, usually after `select`.
    priors : mapping, optional
        A `Prior`, or a number that fixes it, for any of `mu`, `kappa`, `theta`, `sigma`, `rho`,
        `lam` and the error parameters. All are annual and decimal. `equity_premium`, `lam_sigma`
        and `lam_rho` are 0 unless they are named here. "free" stands for a default prior.
    transition : {"matched", "euler", "exact"}, optional
        The density of one step of the price and its variance. "matched", the default, keeps the
        law's conditional mean and variance. "euler" is the papers' step, and the default with a
        `preset`; it adds a drift near zero variance. "exact" suits steps of a week or more.
    errors : {"surface", "vega", "log", "price"} or Errors, optional
        The model of pricing errors. The default is "surface", whose errors persist. With quotes on
        one date, a `preset` or the paper's sampler it is "vega", whose errors are independent.
    feller : bool
        Impose ``2 kappa theta > sigma^2``, by truncating the prior of `sigma` given the others.
    returns : {"normal", "student_t"}
        The law of a return, given the variance at its start.
    preset : {None, "yang"}
        "yang" starts from the priors of Yang (2004), which are informative about `sigma`.
    dt : float, optional
        Years per step. By default it comes from the dates, and a trading day is 1/252.

    Examples
    --------
    >>> model = zoo.heston(zoo.example("simulated"), priors={"lam": 0})  # doctest: +SKIP
    >>> idata = zoo.fit(model, random_seed=1)  # doctest: +SKIP
    """
    if preset not in _PRESETS:
        raise ValueError(f'preset must be None or "yang", not {preset!r}')
    priors = {**_PRESETS[preset], **(priors or {})}
    transition = transition or ("euler" if preset else None)
    errors = as_errors(errors, data, is_paper=True) if preset else errors
    spec = specify(Heston(), square_root_geometry(), data, priors, transition, errors, returns, dt)
    return assemble(with_feller(spec) if feller else spec)
