"""Black and Scholes's constant variance."""

from collections.abc import Mapping
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor, own_settings
from zoo.blocks import assemble, specify
from zoo.data import MarketData
from zoo.equations import PriorLike, Values
from zoo.equations.factors import MU, Contracts, Law
from zoo.equations.observations import Errors
from zoo.equations.steps import Unmoving
from zoo.geometry import Hints
from zoo.models._heston import THETA, Heston
from zoo.ops import black_value


class BlackScholes(Law):
    """``v = theta`` on every date."""

    name, title = "black_scholes", "Black-Scholes model"
    transitions: ClassVar = {"exact": Unmoving}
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
        return black_value(contracts.log_moneyness, pt.sqrt(v * contracts.maturity))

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
    return assemble(specify(BlackScholes(), Hints(), data, priors, "exact", errors, "normal", dt))
