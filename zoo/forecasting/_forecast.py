"""The posterior predictive of variance and returns after a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from zoo._process import warn
from zoo.analysis import band
from zoo.backend import Tensor, compile_graph, interpreted, own_settings
from zoo.data import dates_after, steps_after
from zoo.equations import Values, constants
from zoo.results import Draw, Fit, FitWarning, Future, added_drift, one_by_one

# How short a forecast's steps must be, under a law with a curved drift.
#
# Each step has the right mean and variance, to second order. A curved drift also feels the higher
# moments, so the mean of many steps is right only to first order.


_GRID = np.geomspace(1e-7, 100, 1500)
_SHOCKS = np.linspace(-6, 6, 25)
_FINE_STEP = 1 / 2000
_TOLERANCE = 0.002  # as a share of the mean variance
_MOST_PARTS = 32
_MOST_YEARS = 2  # by then a variance has settled


def substeps(fit: Fit, dt: np.ndarray) -> int:
    """Into how many parts to cut each of the steps `dt`, for the law's own mean variance.

    Their error is taken at the posterior medians, from the change when they are cut very short.
    Euler steps stay whole, since the drift that they add is part of the model that was fitted.
    """
    if fit.dynamics.has_exact_moments or fit.description["transition"] == "euler":
        return 1
    usual = float(dt.mean())
    count, parts = min(len(dt), ceil(_MOST_YEARS / usual)), max(ceil(usual / _FINE_STEP), 2)
    whole, cut = (_mean_after(fit, usual / n, count * n) for n in (1, parts))
    error = abs(whole / cut - 1) * parts / (parts - 1)
    return int(np.clip(np.ceil(np.nan_to_num(error) / _TOLERANCE), 1, _MOST_PARTS))


def _mean_after(fit: Fit, dt: float, count: int) -> float:
    """The mean variance after so many steps from the fit's last, backwards on a grid."""
    centre = fit.dated.on_average(fit.medians())
    last = centre.pop("v")[-1]
    start, shock = (pt.constant(x.ravel()) for x in np.meshgrid(_GRID, special.ndtr(_SHOCKS)))
    ends = fit.transition.draw(shock, pt.constant(dt, dtype="float64"), start, constants(centre))
    ends = interpreted([], [ends])()[0].reshape(len(_SHOCKS), -1)
    weights, mean = special.softmax(-(_SHOCKS**2) / 2), _GRID
    for _ in range(count):
        mean = weights @ np.interp(ends, _GRID, mean)
    return float(np.interp(last, _GRID, mean))


# The posterior predictive of variance and returns after a fit.


_DRAWS = 4000
_MAX_VALUES = 5e7


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The result of `forecast`."""

    table: pd.DataFrame
    """By date: the means of the `total_variance` and the diffusive `variance`, of their averages,
    and of the `return`, each with its `_lower`, `_median` and `_upper`; and the value at risk and
    expected shortfall at each level."""
    draws: xr.Dataset
    """Those five for each simulated `path`."""
    history: pd.DataFrame
    """The fit's own `price` and posterior median `variance` and `total_variance`."""

    def __repr__(self) -> str:
        last = self.table.iloc[-1]
        return f"Forecast from {self.history.index[-1]:%Y-%m-%d} to {last.name:%Y-%m-%d}:\n" + (
            last.to_string(float_format="{:.4f}".format)
        )


@own_settings
def forecast(
    idata: xr.DataTree,
    horizon: int | pd.DatetimeIndex = 21,
    prob: float = 0.9,
    *,
    levels: Sequence[float] = (0.95, 0.99),
    paths: int = 20_000,
    future: Future = None,
    random_seed: int | None = 0,
) -> Forecast:
    """Simulate the model onward from the fit's last date, under the real-world measure.

    The paths share up to 4,000 posterior draws of the parameters and the last variance. The means
    of the variances are freed of most simulation noise, so they differ a little from the paths'.
    Under a curved drift the variance takes shorter steps than the data's, if its mean needs them.

    Parameters
    ----------
    horizon : int or DatetimeIndex
        Steps like those of the data, or their dates. Daily steps skip the market's weekends, and
        its holidays if the data are long enough to show which exchange it is.
    prob : float
        Of the central intervals.
    levels : sequence of float
        Of the value at risk and the expected shortfall.
    paths : int
        At least this many are simulated.
    future : mapping or "last", optional
        For a model of your own: the later values of its dated vectors, by name. Each is a Series by
        date, one number, or a number for each new date. Parameters that vary need them, and "last"
        keeps those as they last were.
    random_seed : int, optional

    Returns
    -------
    Forecast
        With `table` and `draws`. Variances are annual and decimal. `total_variance` is that of the
        returns, and `variance` leaves out any jumps' part. `average_total_variance`,
        `average_variance` and the log `return` run from the fit's last date. `value_at_risk95` and
        `expected_shortfall95` are losses over that time, as shares of a long position.

    Warns
    -----
    FitWarning
        If the fit has Euler steps, and the drift that they add moves the mean variance by over 2%.

    Examples
    --------
    >>> ahead = zoo.forecast(idata, horizon=21)  # doctest: +SKIP
    >>> ahead.table["value_at_risk99"], zoo.plots.forecast(ahead)  # doctest: +SKIP
    """
    fit, rng = Fit(idata), np.random.default_rng(random_seed)
    past = fit.data.prices.index
    dates = _dates(past, horizon)
    if isinstance(levels, Real) or not all(0.5 <= level < 1 for level in levels):
        raise ValueError(f"levels must be a list of numbers such as 0.99, not {levels!r}")
    least = max([100, *(round(10 / (1 - level)) for level in levels)])
    if not (isinstance(paths, Integral) and least <= paths <= _MAX_VALUES / len(dates)):
        raise ValueError(
            f"paths must be at least {least:,} for these levels, and at most "
            f"{_MAX_VALUES // len(dates):,.0f} for this horizon, not {paths!r}"
        )
    dt, fit = _steps(fit, dates), fit.continued(past.append(dates), future)
    if fit.dated.observations:
        raise ValueError(f"A forecast cannot use later values of {fit.dated.observations[0]}")
    v, mean_v, of_jumps, returns = _simulate(fit, dt, int(paths), rng)
    for caution in added_drift(fit, dt)[1]:
        warn(caution, FitWarning)

    def variances(v: np.ndarray, of_jumps: np.ndarray) -> dict[str, np.ndarray]:
        found = {}
        for name, x in {"total_variance": v + of_jumps, "variance": v}.items():
            average = (fit.transition.within_steps(x) * dt).cumsum(axis=-1) / dt.cumsum()
            found |= {name: x[..., 1:], f"average_{name}": average}
        return found

    drawn = variances(v, of_jumps) | {"return": returns.cumsum(axis=1)}
    # The jumps' part moves with the variance, whose mean is known better than the paths give it.
    noise = v - v.mean(axis=0)
    slope = np.sum(noise * of_jumps, axis=0) / np.maximum(np.sum(noise**2, axis=0), 1e-20)
    means = variances(mean_v, of_jumps.mean(axis=0) + slope * (mean_v - v.mean(axis=0)))
    means["return"], columns = drawn["return"].mean(axis=0), {}
    for name, values in drawn.items():
        columns[name] = means[name]
        columns |= {f"{name}_{part}": x for part, x in band(values, prob).items()}
    loss = -np.expm1(drawn["return"])
    for level in levels:
        columns[f"value_at_risk{100 * level:g}"] = edge = np.quantile(loss, level, axis=0)
        columns[f"expected_shortfall{100 * level:g}"] = loss.mean(axis=0, where=loss >= edge)
    fitted = fit.draws(1000)
    v = fit.dynamics.total(fitted["v"])
    history = {"variance": v, "total_variance": v + jump_variances(fit, v, fitted)}
    history = {name: np.median(x, axis=0) for name, x in history.items()}
    return Forecast(
        table=pd.DataFrame(columns, dates),
        draws=xr.Dataset({x: (("path", "date"), y) for x, y in drawn.items()}, {"date": dates}),
        history=pd.DataFrame({"price": fit.data.prices, **history}),
    )


def _dates(past: pd.DatetimeIndex, horizon: Any) -> pd.DatetimeIndex:
    if isinstance(horizon, Integral) and 1 <= int(horizon) <= 10_000:
        return dates_after(past, int(horizon))
    if isinstance(horizon, pd.DatetimeIndex) and len(horizon):
        dates = horizon.tz_localize(None).normalize().as_unit("ns").rename("date")
        if dates.is_monotonic_increasing and dates.is_unique and dates[0] > past[-1]:
            return dates
    raise ValueError(
        "horizon must be from 1 to 10,000 steps, or a DatetimeIndex of increasing dates after "
        f"{past[-1]:%Y-%m-%d}"
    )


def _steps(fit: Fit, dates: pd.DatetimeIndex) -> np.ndarray:
    """Years in each step."""
    past, given = fit.data.prices.index, fit.description["dt"]
    if np.median(steps_after(past, dates, None)) <= 1.5 * np.median(fit.data.dt):
        return steps_after(past, dates, given)
    if given or not fit.transition.is_exact:
        raise ValueError(
            "The horizon's dates lie further apart than the data's. Give every step, and pick "
            "the dates from the result."
        )
    return np.diff(past[-1:].append(dates)) / np.timedelta64(365, "D")


def _simulate(
    fit: Fit, dt: np.ndarray, paths: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """From the fit's last date on: the variances, their mean, what jumps add, and the returns.

    All but the mean have the axes (path, date).
    """
    drawn, transition = fit.draws(min(_DRAWS, paths)), fit.transition
    last, steps = drawn.pop("v")[:, -1], len(dt)
    first, varying = len(fit.steps), list(fit.dated.by_step)
    later = {name: drawn[name][:, first:] for name in varying}
    drawn = {name: x.astype(float) for name, x in drawn.items() if x.ndim == 1} | later
    each = -(-paths // len(last))

    def function(graph: Callable[..., Tensor], kind: Any, *inputs: Tensor) -> Callable[..., Any]:
        p = {name: pt.dvector() if name in varying else kind() for name in drawn}
        options: dict[str, Any] = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        options["random_seed"] = rng.integers(2**63)
        return compile_graph([*inputs, *p.values()], graph(*inputs, Values(**p)), **options)

    path = pt.tensor(shape=(None,) * last.ndim)
    advance = function(transition.next_variance, pt.dvector, path, pt.dscalar())
    repeated = {name: x.repeat(each, axis=0) for name, x in drawn.items()}
    variances, mean = _variance_paths(fit, last.repeat(each, axis=0), dt, advance, repeated)

    # One draw's paths are laid end to end, and the steps that join them are left out.
    kept = np.flatnonzero(np.arange(each * (steps + 1)) % (steps + 1) < steps)
    step = np.tile(np.r_[:steps, 0], each)[:-1]

    def of_paths(v: Tensor, p: Values) -> Tensor:
        p = Values(**vars(p) | {name: getattr(p, name)[step] for name in varying})
        return transition.returns(v, pt.constant(dt[step]), p, kept)

    draw = function(of_paths, pt.dscalar, path)
    pairs = zip(variances.reshape(len(last), -1, *last.shape[1:]), one_by_one(drawn), strict=True)
    returns = [draw(joined_paths, *p.values()) for joined_paths, p in pairs]
    total = fit.dynamics.total(variances)
    return total, mean, jump_variances(fit, total, repeated), np.reshape(returns, (-1, steps))


def _variance_paths(
    fit: Fit,
    v: np.ndarray,
    dt: np.ndarray,
    advance: Callable[..., np.ndarray],
    draws: Draw,
) -> tuple[np.ndarray, np.ndarray]:
    """Paths from these variances, and their mean less the part that their surprises explain.

    A variance has a long tail, so 20,000 paths alone leave an error of over 1%. The surprises have
    a mean of zero. Faded at the speed of reversion, they are all the noise of a linear drift.
    """
    start, length = pt.tensor(shape=(None,) * v.ndim), pt.dscalar()
    p, usual = Values(**{name: pt.dvector() for name in draws}), float(fit.draws(100)["v"].mean())
    figures = [
        fit.transition.next_mean(start, length, p),
        pt.maximum(fit.dynamics.speed(usual, p), 0),
    ]
    expected = interpreted([start, length, *vars(p).values()], figures)
    paths, means, faded = [v], [fit.dynamics.total(v).mean()], np.zeros_like(v)
    parts = substeps(fit, dt)
    for number, step in enumerate(dt / parts):
        values = [x if x.ndim == 1 else x[:, number] for x in draws.values()]
        for _ in range(parts):
            mean, speed = expected(v, step, *values)
            with np.errstate(all="ignore"):
                v = np.maximum(advance(v, step, *values), 1e-12)
            if not v.max() < 1e6:
                raise ValueError("The variance explodes on some paths. Use a shorter horizon.")
            faded = faded * np.exp(-speed * step) + v - mean
        surprises, ends = fit.dynamics.total(faded), fit.dynamics.total(v)
        spread = surprises.var()
        weight = np.cov(surprises, ends, bias=True)[0, 1] / spread if spread > 0 else 0.0
        paths.append(v)
        means.append(ends.mean() - weight * surprises.mean())
    return np.stack(paths, axis=1), np.array(means)


def jump_variances(fit: Fit, v: np.ndarray, draws: Draw) -> np.ndarray:
    """What any jumps add to the annual variance of returns, at whole variances as (draw, date).

    A parameter that varies starts with the step from the first of those dates.
    """
    if not (jumps := fit.dynamics.jumps):
        return np.zeros_like(v)
    level, varying = pt.dvector(), {name: pt.dvector() for name in fit.dated.by_step}
    p = constants({name: x for name, x in draws.items() if x.ndim == 1})
    added = interpreted(
        [level, *varying.values()], [jumps.variance(level, Values(**vars(p), **varying))]
    )
    steps = [draws[name][:, np.maximum(np.arange(v.shape[1]) - 1, 0)].T for name in varying]
    return np.column_stack([added(*x)[0] for x in zip(v.T, *steps, strict=True)])
