"""Jumps in the price and its variance at once (Duffie, Pan and Singleton, 2000; Eraker, 2004)."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_ops import SvcjValues
from zoo.backend import Tensor, own_settings
from zoo.blocks import assemble, specify
from zoo.data import MarketData
from zoo.equations import Findings, Parameter, Posterior, Prior, PriorLike, Values
from zoo.equations.dynamics import (
    CONSTANT_RATE,
    JUMP_SIZES,
    LAM_INTENSITY,
    VARIANCE_JUMP_PARAMETERS,
    CoJumps,
    Contracts,
    log_moments,
)
from zoo.equations.observations import Errors, informative
from zoo.equations.transitions import MatchedWithJumps
from zoo.models._heston import Heston, square_root_geometry
from zoo.ops import linear_average
from zoo.transport import Geometry, Reparameterisation

_PARAMETERS = (*Heston.parameters, CONSTANT_RATE, *VARIANCE_JUMP_PARAMETERS, *JUMP_SIZES)
# Under lognormal priors, real quotes turn the jumps into hundreds of tiny ones a year that replace
# the drift, and the variance rests at zero. Like those of Eraker, Johannes and Polson (2003), these
# say that jumps are rare and large. Thousands of quotes would outweigh anything short of a bound.
_PRIORS = {
    "kappa": Prior("InverseGamma", alpha=3, beta=12),
    "theta": Prior("InverseGamma", alpha=2, beta=0.04),
    "intensity": Prior("TruncatedNormal", mu=1, sigma=2, lower=0, upper=5),
    "jump_sd": Prior("InverseGamma", alpha=10, beta=0.25),
}


class Svcj(Heston):
    """Heston's model with `intensity` jumps a year, of the kind that `CoJumps` describes.

    Options are priced with `jump_mean` plus `lam_jump`, `variance_jump` times
    ``exp(lam_variance_jump)``, and the intensity times the exponential of any `lam_intensity`.
    """

    name, title = "svcj", "SVCJ model"
    transitions: ClassVar = {"matched": MatchedWithJumps}
    parameters = tuple(replace(x, prior=_PRIORS.get(x.name, x.prior)) for x in _PARAMETERS)
    jumps: CoJumps = CoJumps()

    @property
    def extras(self) -> tuple[Parameter, ...]:
        return (LAM_INTENSITY, *super().extras)

    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        # The lognormal with the stationary law's mean and variance.
        mean = p.theta + p.intensity * p.variance_jump / p.kappa
        variance = (p.sigma**2 * mean / 2 + p.intensity * p.variance_jump**2) / p.kappa
        return log_moments(mean, variance)

    def derived(self, p: Values) -> dict[str, Tensor]:
        sizes = self.jumps.priced_sizes(p)
        return super().derived(p) | {
            "intensity_q": self.jumps.priced_rate(p.intensity, p),
            "jump_mean_q": sizes.jump_mean,
            "variance_jump_q": sizes.variance_jump,
        }

    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        q = Values(**self.derived(p))
        jumps = q.intensity_q, q.jump_mean_q, p.jump_sd, q.variance_jump_q, p.jump_slope
        risk_neutral = pt.stack([*self.risk_neutral(p), *jumps])
        k, maturity = contracts.log_moneyness, contracts.maturity
        return SvcjValues()(k, maturity, v, risk_neutral, contracts.order)[0]

    def average_variance(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        q = Values(**self.derived(p))
        level = p.kappa * p.theta + q.intensity_q * q.variance_jump_q
        diffusive = linear_average(contracts.maturity[0], v, q.kappa_q, level)
        return diffusive + self.jumps.added_swap_variance(v, p)

    def assumptions(self, fit: Posterior) -> Findings:
        measures, cautions = dict[str, float](), list[str]()
        for figures, said in (_crowded_jumps(fit), _bounded_jumps(fit), jumps_seen(fit)):
            measures, cautions = measures | figures, cautions + said
        return measures, cautions

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return super().daily_percent(p) | self.jumps.daily_percent(p)


_LEAST_JUMPS = 10
_MAX_JUMPS_PER_STEP = 0.2  # a tenth of the steps that jump then do so more than once
_NEAR_THE_BOUND = 0.9


def jumps_seen(fit: Posterior) -> Findings:
    """How many jumps in the variance are more likely than not, if no quotes price them."""
    step = fit.transition
    if len(fit.data.quotes):
        return {}, []
    known = pt.constant(fit.data.returns.to_numpy()), pt.constant(fit.steps)
    chances = fit.at_draws(
        lambda v, p: step.return_distribution.jumps_given(step, v, *known, p).chance, 50
    )
    count = int(np.sum(chances.mean(axis=0)[informative(fit.data)] > 0.5))
    caution = (
        f"These data show {count} likely jump{'s' * (count != 1)}, too few to identify their law. "
        "jump_mean, jump_sd, variance_jump and jump_slope rest largely on their priors, and chains "
        "can settle on different dates for the jumps. Add option quotes, or fix those parameters."
    )
    return {"likely_jumps": count}, [caution] * (count < _LEAST_JUMPS)


def _crowded_jumps(fit: Posterior) -> Findings:
    count = fit.median("intensity") * float(np.median(fit.steps))
    caution = (
        f"A step holds {count:.2f} jumps on average, but its density takes all of them as one, "
        "which suits rare jumps only. Jumps this frequent stand in for the diffusion: fix their "
        "size or bound the prior of intensity. If the dates are far apart, use more frequent ones."
    )
    return {"jumps_per_step": count}, [caution] * (count > _MAX_JUMPS_PER_STEP)


def _bounded_jumps(fit: Posterior) -> Findings:
    if "intensity" in fit.fixed:
        return {}, []
    prior = fit.prior("intensity")
    bound = prior.arguments.get("upper", np.inf) if prior else np.inf
    caution = (
        f"intensity presses against its prior's bound of {bound:g} a year, so its estimate is the "
        "bound's. The data ask for frequent, small jumps, which act as a floor under the variance. "
        "zoo.two_factor models that directly."
    )
    return {}, [caution] * bool(fit.median("intensity") > _NEAR_THE_BOUND * bound)


def _geometry(has_rate_premium: bool) -> Geometry:
    """Options fix both jumps' sizes, the variance that they add, and the drift with them in it.

    The rate's premium follows that variance if it is free, and otherwise the rate itself does.
    """

    def size(p: Values) -> Tensor:
        return p.variance_jump * pt.exp(p.lam_variance_jump)

    def tilt(p: Values) -> Tensor:
        return p.jump_slope * size(p)

    def added_level(p: Values) -> Tensor:
        return p.intensity * pt.exp(getattr(p, "lam_intensity", 0.0)) * size(p) / p.kappa

    def log_square(p: Values) -> Tensor:
        return pt.log((p.jump_mean + p.lam_jump + tilt(p)) ** 2 + p.jump_sd**2 + tilt(p) ** 2)

    geometry = dict.fromkeys(["kappa", "sigma", "variance_jump"], Reparameterisation(stride=1.0))
    geometry |= dict(square_root_geometry().parameters) | {
        "theta": Reparameterisation(
            shift=added_level, scale=lambda p: p.kappa, is_linear=True, speed="kappa"
        ),
        "jump_sd": Reparameterisation(power=2, leads=True, stride=1.0),
        "lam_variance_jump": Reparameterisation(shift=lambda p: pt.log(p.variance_jump)),
        "lam_jump": Reparameterisation(shift=lambda p: p.jump_mean + tilt(p)),
        "intensity": Reparameterisation(shift=None if has_rate_premium else log_square, stride=1.0),
        "lam_intensity": Reparameterisation(shift=lambda p: pt.log(p.intensity) + log_square(p)),
    }
    # Jumps can serve either wing of the smile: small rises the calls', and wide ones the puts'.
    usual = {"intensity": 1.5, "jump_mean": 0.0, "jump_slope": 0.0}
    rises, wide = {"lam_jump": 0.03, "jump_sd": 0.01}, {"lam_jump": -0.02, "jump_sd": 0.04}
    return Geometry(
        geometry,
        square_root_like=True,
        # Where the jumps alone explain the prices, the variance rests near zero. At 0.95 about one
        # step in 2,000 diverges on real quotes, and a second run costs three times the first.
        target_accept=0.98,
        starts=(usual | rises, usual | wide),
    )


@own_settings
def svcj(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str | None = None,
    *,
    dt: float | None = None,
) -> pm.Model:
    """Heston's model with jumps that move the price and its variance together.

    The jumps are summed out. `zoo.analysis.jumps` recovers both kinds from the fit.

    Parameters
    ----------
    data, transition, errors, dt
        As for `heston`, with matched steps only.
    priors : mapping, optional
        For Heston's parameters and those of the jumps. These come `intensity` times a year. The
        variance rises by an exponential Z with the mean `variance_jump`, and the log price moves by
        a normal with the mean ``jump_mean + jump_slope Z`` and the standard deviation `jump_sd`.
        Their risk premia are `lam_jump`, `lam_variance_jump` and `lam_intensity`. The last is 0
        unless it is named here, as in Eraker (2004).

    Examples
    --------
    >>> model = zoo.svcj(zoo.example("simulated"), priors={"jump_slope": 0})  # doctest: +SKIP
    """
    geometry = _geometry(not isinstance((priors or {}).get("lam_intensity", 0), Real))
    spec = specify(Svcj(), geometry, data, priors, transition, errors, "normal", dt)
    return assemble(spec)
