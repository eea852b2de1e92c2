"""The model with jumps in the price, and its presets."""

from collections.abc import Mapping

import pymc as pm

from zoo.backend import own_settings
from zoo.blocks import as_errors, assemble, check_data, specify, with_feller
from zoo.data import MarketData
from zoo.equations import FREE, Prior, PriorLike
from zoo.equations.observations import Errors
from zoo.geometry import jump_hints, square_root_hints
from zoo.models._svj_law import Svj
from zoo.models._yoon import Yoon, yoon_priors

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
_ERRORS = {None: "vega", "market": "surface", "yoon": "log"}


@own_settings
def svj(
    data: MarketData,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str | None = None,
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
    preset : {None, "market", "yoon"}
        "market" is what we recommend for real index options: surface errors, jumps of a fixed
        size at both rates, and a path with its own volatility of variance and leverage. "yoon" has
        the dissertation's narrow priors, Euler steps and log errors, and its `m`, `eta_v`, `mu_2`
        and `mu_3`. `priors` and `errors` override a preset's parts.

    Examples
    --------
    >>> model = zoo.svj(zoo.example("simulated"), priors={"lam_intensity": 0})  # doctest: +SKIP
    """
    if preset not in (None, "market", "yoon"):
        raise ValueError(
            f'preset must be None or "market", or the dissertation\'s "yoon", not {preset!r}'
        )
    errors = _ERRORS[preset] if errors is None else errors
    kind = as_errors(errors).kind
    law, hints = Svj(constant_rate, pricer), jump_hints(bool(constant_rate))
    if preset == "market":
        if constant_rate or pricer != "fourier":
            raise ValueError(
                'preset="market" has jumps at both rates, and needs the Fourier pricer'
            )
        priors = {**_MARKET, **(_MARKET_SURFACE if kind == "surface" else {}), **(priors or {})}
    if preset == "yoon":
        if constant_rate:
            raise ValueError('preset="yoon" has jumps at a rate in proportion to the variance')
        check_data(data, dt)
        law, hints = Yoon(False, pricer), square_root_hints()
        priors = {**yoon_priors(data, kind), **(priors or {})}
        transition = transition or "euler"
    spec = specify(law, hints, data, priors, transition, errors, "normal", dt)
    return assemble(with_feller(spec) if feller else spec)
