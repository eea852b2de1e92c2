"""Black and Scholes's constant variance."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.data import MarketData
from zoo.models._assemble import assemble, specify
from zoo.models._errors import Errors
from zoo.models._evaluate import Tensor
from zoo.models._heston import THETA, Heston
from zoo.models._law import MU, Contracts, Law
from zoo.models._priors import PriorLike, Values
from zoo.models._settings import own_settings
from zoo.models._transition import Transition


class Constant(Transition):
    """Normal returns, and a variance that stays where it is."""

    is_exact = True
    allows_student_t = False

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return v, pt.zeros_like(v)

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.zeros_like(dt)

    def simulate_path(
        self, rng: Tensor, first: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        return rng, first + pt.zeros_like(dt)

    def next_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return v.copy()

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Tensor | slice) -> Tensor:
        mean, sd = (p.mu - p.theta / 2) * dt[kept], pt.sqrt(p.theta * dt[kept])
        # An Op of its own, unlike that of pm.Normal, can carry the model's specification.
        return pm.CustomDist.dist(mean, sd, dist=_normal, size=mean.shape, class_name="Returns")


def _normal(mean: Tensor, sd: Tensor, size: Tensor) -> Tensor:
    return pm.Normal.dist(mean, sd, size=size)


class BlackScholes(Law):
    """``v = theta`` on every date."""

    name, title = "black_scholes", "Black-Scholes model"
    transitions: ClassVar = {"exact": Constant}
    parameters = (MU, THETA)
    moves = False
    has_exact_moments = True

    def drift(self, v: Tensor, p: Values) -> Tensor:
        return pt.zeros_like(v)

    def diffusion(self, v: Tensor, p: Values) -> Tensor:
        return pt.zeros_like(v)

    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        return pt.log(p.theta), pt.zeros(())

    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        k, deviation = contracts.log_moneyness, pt.sqrt(v * contracts.maturity)
        far = pt.abs(k) / deviation
        high, low = (pt.erfc((far + half * deviation) / np.sqrt(2)) / 2 for half in (-0.5, 0.5))
        return pt.exp(pt.minimum(k, 0)) * high - pt.exp(pt.maximum(k, 0)) * low

    def average_variance(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        return v

    def daily_percent(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return Heston().daily_percent(p)


@own_settings
def black_scholes(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    *,
    errors: Errors | str = "vega",
    dt: float | None = None,
) -> pm.Model:
    """The model with one variance, `theta`, for all dates. `v` repeats it.

    Parameters
    ----------
    data, errors, dt
        As for `heston`.
    priors : mapping, optional
        For `mu`, `theta` and the error parameters. The defaults are Heston's.

    Examples
    --------
    >>> model = zoo.black_scholes(zoo.example("simulated"))  # doctest: +SKIP
    """
    return assemble(specify(BlackScholes(), data, priors, "exact", errors, "normal", dt))
