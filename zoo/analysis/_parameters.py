"""The parameters in other terms."""

import numpy as np
import xarray as xr

from zoo.backend import interpreted, own_settings
from zoo.equations import constants
from zoo.inference import Fit


def daily_percent(idata: xr.DataTree) -> xr.Dataset:
    """The draws with time in trading days and returns in percent, as the papers print them.

    A log-linear fit gives the `mu`, `alpha`, `beta`, `sigma`, `rho`, `nu1`, `nu2` and `h` of Cheng
    et al. A Heston fit keeps its names, and its `mu` is the growth of the price, not of its log.

    Examples
    --------
    >>> zoo.analysis.daily_percent(idata).mean(("chain", "draw"))  # doctest: +SKIP
    """
    fit = Fit(idata)
    draws = {str(name): array for name, array in idata["posterior"].data_vars.items()}
    return xr.Dataset(fit.law.daily_percent(draws | fit.fixed))


@own_settings
def derived(idata: xr.DataTree) -> xr.Dataset:
    """Draws of `half_life` in years, `kappa_q`, and for Heston `theta_q` and `feller_ratio`.

    The half-life is log(2) over the speed at which the drift pulls the variance back, at its
    median. `theta_q` has no mean if `kappa_q` can be zero, so summarise it by quantiles.
    Two factors have them all apart, as in `half_life_fast` and `theta_slow_q`. `svj` with options
    also has Yoon's premia `eta_v`, `mu_2` and `mu_3`, as `zoo.pricing.Premia` takes them.

    Examples
    --------
    >>> zoo.analysis.derived(idata).median()  # doctest: +SKIP
    """
    fit = Fit(idata)
    posterior, draws = idata["posterior"].to_dataset(), fit.draws()
    level = float(np.median(draws.pop("v")))
    speed = interpreted([], [fit.transition.law.speed(level, constants(draws))])()[0]
    like = posterior["v"].isel(date=0, drop=True).transpose("chain", "draw")
    ends = [f"_{name}" for name in fit.law.factors] or [""]
    half_lives = np.log(2) / np.reshape(speed, (-1, len(ends)))
    figures = {}
    for end, half_life in zip(ends, half_lives.T, strict=True):
        data = np.broadcast_to(half_life, like.size).reshape(like.shape)
        figures[f"half_life{end}"] = like.copy(data=data)
        if (name := f"kappa{end}_q") in posterior:
            figures[name] = posterior[name]
    named = {str(name): array for name, array in posterior.items()} | fit.fixed
    return xr.Dataset(figures | fit.law.derived_figures(named))
