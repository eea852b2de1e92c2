"""The papers' units."""

import xarray as xr

from zoo.inference._record import Fit


def daily_percent(idata: xr.DataTree) -> xr.Dataset:
    """The draws with time in trading days and returns in percent, as the papers print them.

    A log-linear fit gives the `mu`, `alpha`, `beta`, `sigma`, `rho`, `nu1`, `nu2` and `h` of Cheng
    et al. A Heston fit keeps its names.

    Examples
    --------
    >>> zoo.analysis.daily_percent(idata).mean(("chain", "draw"))  # doctest: +SKIP
    """
    fit = Fit(idata)
    draws = {str(name): array for name, array in idata["posterior"].data_vars.items()}
    return xr.Dataset(fit.law.daily_percent(draws | fit.fixed))
