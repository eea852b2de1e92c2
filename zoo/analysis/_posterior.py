"""A fit's parameters, path and jumps as tables."""

import arviz_stats
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from zoo.analysis._statistics import band
from zoo.backend import interpreted, own_settings
from zoo.data import whole
from zoo.equations import constants
from zoo.equations.observations import informative
from zoo.results import Fit, parameter_draws

# The parameters in other terms.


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
    return xr.Dataset(fit.dynamics.daily_percent(draws | fit.fixed))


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
    posterior, draws = idata["posterior"].to_dataset(), fit.dated.on_average(fit.draws())
    level = float(np.median(draws.pop("v")))
    speed = interpreted([], [fit.transition.dynamics.speed(level, constants(draws))])()[0]
    like = posterior["v"].isel(date=0, drop=True).transpose("chain", "draw")
    ends = [f"_{name}" for name in fit.dynamics.factors] or [""]
    half_lives = np.log(2) / np.reshape(speed, (-1, len(ends)))
    figures = {}
    for end, half_life in zip(ends, half_lives.T, strict=True):
        data = np.broadcast_to(half_life, like.size).reshape(like.shape)
        figures[f"half_life{end}"] = like.copy(data=data)
        if (name := f"kappa{end}_q") in posterior:
            figures[name] = posterior[name]
    named = {str(name): array for name, array in posterior.items()} | fit.fixed
    return xr.Dataset(figures | fit.dynamics.derived_figures(named))


# The latent path.


def volatility(idata: xr.DataTree, prob: float = 0.9) -> pd.DataFrame:
    """The posterior of the volatility ``sqrt(v)`` on each date, annual and decimal.

    The columns are `lower`, `median` and `upper`; the interval has probability `prob`. Two factors
    add `fast` and `slow`: the median of each one's square root.

    Examples
    --------
    >>> zoo.analysis.volatility(idata)["median"].idxmax()  # doctest: +SKIP
    """
    v = idata["posterior"]["v"].transpose(..., "date")
    bands = band(v.to_numpy().reshape(-1, v.sizes["date"]), prob)
    if Fit.is_recorded(idata) and (dynamics := Fit(idata).dynamics).factors:
        parts = idata["posterior"][dynamics.path_name].median(("chain", "draw"))
        bands |= {name: parts.sel(factor=name).to_numpy() for name in dynamics.factors}
    return np.sqrt(pd.DataFrame(bands, v.indexes["date"]))


@own_settings
def residuals(idata: xr.DataTree) -> pd.DataFrame:
    """The standardised shocks of the `returns` and the `variance`, at the posterior medians.

    Each is dated by the end of its step. Heavy tails show what one volatility factor misses. A
    median path is smoother than the real one, so the variance's shocks have a spread under 1.
    Two factors have the columns `fast` and `slow` in place of `variance`. Any jumps are left in the
    shocks.

    Examples
    --------
    >>> zoo.analysis.residuals(idata).kurt() + 3  # doctest: +SKIP
    """
    fit = Fit(idata)
    centre, dt = fit.medians(), idata["constant_data"]["dt"].to_numpy()
    v, returns = centre.pop("v"), fit.data.returns.where(informative(fit.data))
    shocks = fit.transition.variance_shocks(pt.constant(v), pt.constant(dt), constants(centre))
    within = fit.transition.within_steps(fit.dynamics.total(v))
    growth = interpreted([], [fit.dynamics.growth(pt.constant(within), constants(centre))])()[0]
    standardised = (returns - (growth - within / 2) * dt) / np.sqrt(within * dt)
    of_variance = interpreted([], [shocks])()[0].reshape(len(dt), -1).T
    columns = dict(zip(fit.dynamics.factors or ["variance"], of_variance, strict=True))
    return pd.DataFrame({"returns": standardised, **columns})


# The jumps that a fit has summed out.


@own_settings
def jumps(idata: xr.DataTree, *, draws: int = 400) -> pd.DataFrame:
    """The posterior of each date's jump, from a fit of a model with jumps.

    Returns
    -------
    DataFrame
        The `probability` that the return ending on that date held a jump, and the mean `size` and
        `size_sd` of its jumps in log price if it did. `zoo.svcj` adds `variance_size` and
        `variance_size_sd`, of the jump in the annual variance. A stale return has NaN.

    Examples
    --------
    >>> zoo.analysis.jumps(idata).query("probability > 0.5")  # doctest: +SKIP
    """
    fit = Fit(idata)
    if not fit.dynamics.jumps:
        raise ValueError(
            f"The {fit.dynamics.title} has no jumps. Fit zoo.svj instead, or give "
            "zoo.blocks.returns a jump_rate."
        )
    count, chances, totals = 0, np.zeros(len(fit.steps)), dict[str, np.ndarray]()
    for chance, sizes in fit.transition.return_distribution.jumps_in(fit, whole("draws", draws, 1)):
        count, chances = count + 1, chances + chance
        totals = {name: totals.get(name, 0.0) + np.array(x) for name, x in sizes.items()}
    table = pd.DataFrame({"probability": chances / count}, fit.data.returns.index)
    for name, total in totals.items():
        mean, square = total / chances
        table[name], table[f"{name}_sd"] = mean, np.sqrt(np.maximum(square - mean**2, 0))
    return table.where(informative(fit.data), axis=0)


# Geweke's convergence score.


@own_settings
def geweke(idata: xr.DataTree, first: float = 0.1, last: float = 0.5) -> pd.DataFrame:
    """Each parameter's z-score, by chain, for equal means in the chain's `first` and `last` shares.

    A converged chain gives standard normal scores. `zoo.diagnose` is the stricter check.

    Examples
    --------
    >>> (zoo.analysis.geweke(idata).abs() > 3).any(axis=None)  # doctest: +SKIP
    """
    draws, length = parameter_draws(idata), idata["posterior"].sizes["draw"]
    head, tail = int(first * length), int(last * length)
    if min(head, tail) < 10 or head + tail > length:
        raise ValueError("first and last must not overlap, and must each hold 10 draws or more")

    def score(chain: np.ndarray) -> float:
        parts = chain[None, :head], chain[None, -tail:]
        with np.errstate(all="ignore"):
            errors = [float(arviz_stats.mcse(part, method="mean")) for part in parts]
            return (parts[0].mean() - parts[1].mean()) / np.hypot(errors[0], errors[1])

    scores = {name: [score(chain) for chain in chains] for name, chains in draws.items()}
    return pd.DataFrame(scores).T.rename_axis(index="parameter", columns="chain")
