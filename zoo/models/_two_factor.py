"""A fast and a slow square-root factor (Christoffersen, Heston and Jacobs, 2009)."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_ops import TwoFactorValues
from zoo.backend import Tensor, own_settings
from zoo.blocks import assemble, specify, with_ordered_speeds
from zoo.data import MarketData
from zoo.equations import Findings, Parameter, Posterior, Prior, PriorLike, Values
from zoo.equations.dynamics import (
    CONSTANT_RATE,
    DAYS,
    EQUITY_PREMIUM,
    JUMP_PARAMETERS,
    MU,
    Contracts,
    FactorSum,
    NormalJumps,
)
from zoo.equations.observations import Errors
from zoo.equations.transitions import MatchedSum
from zoo.models._heston import Heston, square_root_geometry
from zoo.models._svj import jump_shifts
from zoo.transport import Geometry

_PRIORS = {
    "fast": {
        "kappa": Prior("LogNormal", mu=2.3, sigma=0.75),
        "theta": Prior("LogNormal", mu=-4, sigma=1),
        "sigma": Prior("LogNormal", mu=0, sigma=0.75),
        "lam": Prior("Normal", mu=0, sigma=5),
    },
    "slow": {
        "kappa": Prior("LogNormal", mu=0.3, sigma=0.75),
        "theta": Prior("LogNormal", mu=-4, sigma=1),
        "sigma": Prior("LogNormal", mu=-1.2, sigma=0.75),
        "lam": Prior("Normal", mu=0, sigma=2.5),
    },
}
_OF_FACTORS = [
    replace(
        each,
        name=f"{each.name}_{factor}",
        meaning=f"{each.meaning}, of the {factor} factor",
        prior=priors.get(each.name, each.prior),
    )
    for each in Heston.parameters
    if each is not MU
    for factor, priors in _PRIORS.items()
]


class TwoFactor(FactorSum):
    """The variance is the sum of two of Heston's, each with its own leverage and risk premium.

    Any jumps in the price are those of Bates's model.
    """

    name = "two_factor"
    factors = ("fast", "slow")
    each: ClassVar[Heston] = Heston()
    transitions: ClassVar = {"matched": MatchedSum}
    has_exact_moments = True

    def __init__(self, jumps: bool = False) -> None:
        self.title = "Two-factor model" + " with jumps" * jumps
        self.parameters = (MU, *_OF_FACTORS, *(CONSTANT_RATE, *JUMP_PARAMETERS) * jumps)
        if jumps:
            self.jumps = NormalJumps()

    @property
    def extras(self) -> tuple[Parameter, ...]:
        return (EQUITY_PREMIUM,)

    def derived(self, p: Values) -> dict[str, Tensor]:
        parts = zip(self.factors, self.parts(p), strict=True)
        derived = {f"kappa_{name}_q": part.kappa + part.lam for name, part in parts}
        if self.jumps:
            derived["intensity_q"] = self.jumps.priced_rate(p.intensity, p)
            derived["jump_mean_q"] = self.jumps.priced_sizes(p).jump_mean
        return derived

    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        parameters = [x for part in self.parts(p) for x in self.each.risk_neutral(part)]
        if self.jumps:
            q = Values(**self.derived(p))
            parameters += [q.intensity_q, q.jump_mean_q, p.jump_sd]
        k, maturity = contracts.log_moneyness, contracts.maturity
        return TwoFactorValues()(k, maturity, v, pt.stack(parameters), contracts.order)[0]

    def average_variance(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        parts = [self.each.average_variance(x, contracts, part) for x, part in self.split(v, p)]
        if self.jumps:
            parts.append(self.jumps.added_swap_variance(self.total(v), p))
        return pt.add(*parts)

    def assumptions(self, fit: Posterior) -> Findings:
        return split_of_factors(fit)

    def derived_figures(self, p: Mapping[str, Any]) -> dict[str, Any]:
        figures = self._of_each(self.each.derived_figures, p)
        return {re.sub(r"_q(_\w+)", r"\1_q", name): x for name, x in figures.items()}

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        figures = self.each.daily_percent(p) | self._of_each(self.each.daily_percent, p)
        if "factors" in p:
            figures["factors"] = p["factors"] * 1e4 / DAYS
        return figures | (self.jumps.daily_percent(p) if self.jumps else {})

    def _of_each(
        self, figures: Callable[..., dict[str, Any]], p: Mapping[str, Any]
    ) -> dict[str, Any]:
        parts = zip(self.factors, self.parts(Values(**p)), strict=True)
        return {f"{x}_{name}": y for name, part in parts for x, y in figures(vars(part)).items()}

    def record(self) -> dict[str, Any]:
        return super().record() | {"jumps": bool(self.jumps)}


_MAX_SHARE_RANGE, _LEAST_SHARE = 0.25, 0.01


def split_of_factors(fit: Posterior) -> Findings:
    """How wide the 90% interval of the fast factor's share is, on a usual date."""
    v = fit.draws(400)["v"]
    low, high = np.quantile(v[..., 0] / fit.dynamics.total(v), [0.05, 0.95], axis=0)
    width = float(np.median(high - low))
    advice = "Add quotes of both short and long maturities, or fit one factor."
    subject = "These quotes" if len(fit.data.quotes) else "Without quotes, these data"
    caution = (
        f"{subject} cannot tell the two factors apart: on a usual date the fast one's share of the "
        f"variance is known only to within {100 * width:.0f} points. Each factor's parameters rest "
        f"largely on their priors, though the sum may be well known. {advice}"
    )
    has_vanished = min(np.median(high), 1 - np.median(low)) < _LEAST_SHARE
    if has_vanished:
        caution = (
            f"{subject} cannot tell the two factors apart: one has shrunk to nothing, and its "
            f"estimates mean nothing. {advice}"
        )
    return {"factor_share_range": width}, [caution] * bool(has_vanished or width > _MAX_SHARE_RANGE)


def _geometry(dynamics: TwoFactor) -> Geometry:
    geometry = jump_shifts(lambda p: p.intensity, constant_rate=True) if dynamics.jumps else {}
    for name in dynamics.factors:
        geometry |= square_root_geometry(f"_{name}").parameters
    # A factor can rest near zero while the other carries the prices, and leaves there abruptly.
    return Geometry(geometry, square_root_like=True, target_accept=0.95)


@own_settings
def two_factor(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str | None = None,
    *,
    jumps: bool = False,
    dt: float | None = None,
) -> pm.Model:
    """A variance `v` that is the sum of a fast and a slow factor, which are its `factors`.

    The short and the long end of the surface can then move apart, and so can its level and slope.

    Parameters
    ----------
    data, transition, errors, dt
        As for `heston`, with matched steps only.
    priors : mapping, optional
        For `mu`, and for Heston's other parameters with ``_fast`` or ``_slow`` after their names.
        Those of `kappa_slow` and `lam_slow` are truncated, so that the slow factor is the slower
        under both measures. With both premia fixed, that holds for the real-world one only.
    jumps : bool
        Add `intensity` jumps a year in the price, with the parameters of `svj`.

    Examples
    --------
    >>> model = zoo.two_factor(zoo.example("simulated"), priors={"lam_slow": 0})  # doctest: +SKIP
    """
    dynamics = TwoFactor(bool(jumps))
    spec = specify(dynamics, _geometry(dynamics), data, priors, transition, errors, "normal", dt)
    return assemble(with_ordered_speeds(spec))
