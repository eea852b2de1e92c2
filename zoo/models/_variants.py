"""The four models that Forbes, Martin and Wright (2004) compare."""

from collections.abc import Mapping

import pymc as pm

from zoo.data import MarketData
from zoo.equations import Prior, PriorLike
from zoo.equations.observations import Errors
from zoo.models._black_scholes import BlackScholes, black_scholes
from zoo.models._heston import Heston, heston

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
        `black_scholes`. Without quotes or a VIX there is no `lam`, and so no "M2".

    Examples
    --------
    >>> fits = {name: zoo.fit(m) for name, m in zoo.heston_variants(data).items()}  # doctest: +SKIP
    """
    if preset not in (None, "paper"):
        raise ValueError(f'preset must be None or "paper", not {preset!r}')
    given = {**(_PAPER if preset else {}), **(priors or {})}
    errors = errors or (Errors("price", regression=True) if preset else "vega")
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
