"""Black and Scholes's constant variance, and the variants of Heston's model that lead to it."""

from collections.abc import Mapping
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor, own_settings
from zoo.blocks import assemble, specify
from zoo.data import MarketData
from zoo.equations import Prior, PriorLike, Values
from zoo.equations.dynamics import MU, Contracts, Dynamics
from zoo.equations.observations import Errors
from zoo.equations.transitions import Unmoving
from zoo.models._heston import THETA, Heston, heston
from zoo.ops import black_value
from zoo.transport import Geometry

# Black and Scholes's constant variance.


class BlackScholes(Dynamics):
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
    errors: Errors | str | None = None,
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
    return assemble(
        specify(BlackScholes(), Geometry(), data, priors, "exact", errors, "normal", dt)
    )


# The four models that Forbes, Martin and Wright (2004) compare.


# The paper's flat priors, and its 1 / sigma, give an improper posterior. These are wide but proper.
_PAPER = {
    "mu": Prior("Normal", mu=0, sigma=2),
    "kappa": Prior("Uniform", lower=0, upper=50),
    "theta": Prior("Uniform", lower=0, upper=2),
    "sigma": Prior("LogNormal", mu=-0.7, sigma=2),
    "rho": Prior("Normal", mu=-0.2, sigma=0.3),
    "lam": Prior("Normal", mu=0.2, sigma=1),
}


def heston_variants(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str | None = None,
    *,
    preset: str | None = None,
    feller: bool | None = None,
    dt: float | None = None,
) -> dict[str, pm.Model]:
    """Heston's model and three restrictions of it, with the same priors for what they share.

    Parameters
    ----------
    data, priors, transition, errors, feller, dt
        As for `heston`.
    preset : {None, "paper"}
        "paper" starts from the priors of Forbes et al., made proper. It also changes three
        defaults: steps are Euler's, the Feller condition holds, and errors are in price, with an
        intercept and a slope.

    Returns
    -------
    dict
        "M1" is the full model, "M2" has ``lam = 0``, "M3" has ``rho = 0``, and "M4" is
        `black_scholes`. Without quotes or an index there is no `lam`, and so no "M2".

    Examples
    --------
    >>> fits = {name: zoo.fit(m) for name, m in zoo.heston_variants(data).items()}  # doctest: +SKIP
    """
    if preset not in (None, "paper"):
        raise ValueError(f'preset must be None or "paper", not {preset!r}')
    given = {**(_PAPER if preset else {}), **(priors or {})}
    errors = errors or (Errors("price", regression=True) if preset else None)
    transition = transition or ("euler" if preset else None)
    imposed = bool(preset) if feller is None else feller

    def restricted(**fixed: float) -> pm.Model:
        return heston(data, given | fixed, transition, errors, feller=imposed, dt=dt)

    models = {"M1": restricted()}
    if "lam" in models["M1"].named_vars:
        models["M2"] = restricted(lam=0.0)
    models["M3"] = restricted(rho=0.0)
    gone = {x.name for x in Heston.parameters} - {x.name for x in BlackScholes.parameters}
    shared = {name: prior for name, prior in given.items() if name not in gone}
    return models | {"M4": black_scholes(data, shared, errors=errors, dt=dt)}
