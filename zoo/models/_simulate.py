"""Drawing a whole market from a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

from zoo import pricing
from zoo._registry import MODELS
from zoo.backend import interpreted, own_settings
from zoo.blocks import MAX_DATES, MAX_QUOTES
from zoo.data import MarketData, read_market, whole
from zoo.equations import Values, choose_priors, constants
from zoo.equations.dynamics import DAYS, Dynamics, dynamics_from_record, fixed_contracts
from zoo.equations.observations import (
    SERIES,
    Errors,
    model_of,
)
from zoo.equations.transitions import RETURN_DF, Transition
from zoo.models._volatility import Volatility, dynamics_of

_BURN_IN = 2 * DAYS
_FIRST_DATES, _LAST_DATE = ("2021-01-04", "1800-01-06"), "2199-12-31"  # the years that are read
_ANY_MARKET = MarketData(prices=pd.Series(100.0, pd.to_datetime(_FIRST_DATES[:1])))


@own_settings
def simulate(
    model: str | Volatility,
    parameters: Mapping[str, float],
    size: int = 252,
    *,
    days: Sequence[int] = (30, 90),
    deltas: Sequence[float] = (0.2, 0.35, 0.5, 0.65, 0.8),
    errors: str = "vega",
    transition: str | None = None,
    random_seed: int | None = None,
) -> MarketData:
    """Daily prices, and options and an index if asked for, from a model with known parameters.

    Parameters
    ----------
    model : str or Volatility
        "heston", "loglinear", "svj", "bates", "svcj", "two_factor" or "black_scholes".
    parameters : mapping
        A number for each parameter of the law. `error_scale` adds quotes, `error_ar` makes their
        errors persist, `vix_scale` adds an index, and `return_df` makes the returns Student-t.
        `intensity` gives two factors jumps.
    size : int
        Trading days, from 4 January 2021, or from 1800 if they would pass the year 2199. The
        variance has two years to settle before the first. As for a model, the limits are 100,000
        dates and 2 million quotes.
    days, deltas : sequence
        The options quoted each day: calendar days to expiry, and the call's delta at the
        at-the-money volatility. 0.5 stands for the forward itself. Rates are zero.
    errors : {"vega", "log", "price", "surface"}
        What has normal errors of size `error_scale`, as for `Errors`. Surface errors have more
        parameters, and any that is left out takes its prior's median.
    transition : str, optional
        As when the model is fitted, with the same default.
    random_seed : int, optional

    Returns
    -------
    MarketData
        Marked as simulated, with the parameters and the path `v` in its `truth`. Two factors
        add `v_fast` and `v_slow`.

    Examples
    --------
    >>> truth = {"mu": 0.05, "kappa": 5, "theta": 0.03, "sigma": 2.5, "rho": -0.6}
    >>> data = zoo.simulate("loglinear", truth, 1000, random_seed=1)  # doctest: +SKIP
    """
    dynamics, truth = _dynamics_and_truth(model, parameters, errors)
    if min(days, default=0) < 1 or not (len(deltas) and all(0 < x < 1 for x in deltas)):
        raise ValueError("days must be at least 1, and deltas between 0 and 1")
    is_quoted = "error_scale" in truth
    dates = _dates(whole("size", size, 3), days if is_quoted else (), len(deltas))
    transition = (transition or dynamics.default_transition) if dynamics.moves else "exact"
    if transition not in dynamics.transitions:
        raise ValueError(f"This model has no transition {transition!r}")
    dynamics.check_extras(truth, transition)
    steps = dynamics.transitions[transition](dynamics, student_t=RETURN_DF.name in truth)
    p, rng = constants(truth), np.random.default_rng(random_seed)
    v, returns = _path(steps, p, size, rng)
    spot = pd.Series(100 * np.exp(np.r_[0, returns.cumsum()]), dates)
    # The pricer sizes its mesh from the implied volatilities, which are near the spot ones.
    spot_vol: Any = pd.Series(np.sqrt(dynamics.total(v)), dates)
    market = MarketData(prices=spot, **{x.name: spot_vol for x in SERIES if x.is_priced})

    if is_quoted:
        day, expiry, delta = (x.ravel() for x in np.meshgrid(np.arange(size), days, deltas))
        tau = expiry / 365

        def vols(k: np.ndarray) -> np.ndarray:
            value = dynamics.time_value(
                pt.constant(v[day]), fixed_contracts(dynamics, market, k, tau, day), p
            )
            return pricing.implied_vol(
                interpreted([], [value])()[0], 1, np.exp(k), tau, call=k >= 0
            )

        k = -ndtri(delta) * vols(0 * tau) * np.sqrt(tau)
        forward = spot.to_numpy()[day]
        contract = {"date": dates[day], "days": expiry, "strike": forward * np.exp(k)}
        kind = np.where(k >= 0, "call", "put")
        quotes = pd.DataFrame(contract | {"type": kind, "forward": forward, "discount": 1.0})
        previous = np.arange(len(k)) - len(deltas) * (day > 0)
        options = quotes.assign(
            log_moneyness=k, maturity=tau, implied_vol=vols(k), previous=previous
        )
        data = model_of(Errors(errors)).simulate_market(
            lambda price: read_market(spot, quotes.assign(price=price), splits="keep"),
            options,
            truth,
            rng,
        )
    else:
        data = read_market(spot, splits="keep")
    for each in (each for each in SERIES if each.error_scale.name in truth):
        level = interpreted([], [each.log_level(dynamics, market, size)(pt.constant(v), p)])()[0]
        drawn: Any = pd.Series(rng.lognormal(level, truth[each.error_scale.name]), dates)
        data = replace(data, **{each.name: drawn.rename(each.name)})
    derived = dynamics.derived(p) if all(each.name in truth for each in dynamics.parameters) else {}
    truth |= dict(zip(derived, map(float, interpreted([], list(derived.values()))()), strict=True))
    paths = {"v": dynamics.total(v)} | {
        f"v_{name}": v[:, i] for i, name in enumerate(dynamics.factors)
    }
    paths = {name: pd.Series(path, dates, name=name) for name, path in paths.items()}
    return replace(data, name=f"simulated {dynamics.title}", simulated=True, truth=truth | paths)


def _dates(size: int, days: Sequence[int], strikes: int) -> pd.DatetimeIndex:
    """The weekdays of a market with this many `strikes` for each of `days`, if a model takes it."""
    if size > MAX_DATES or (quotes := size * len(days) * strikes) > MAX_QUOTES:
        asked = f"{size:,} dates" if size > MAX_DATES else f"{quotes:,} quotes"
        raise ValueError(
            f"A model takes up to {MAX_DATES:,} dates and {MAX_QUOTES:,} quotes, and this would "
            f"simulate {asked}. Pass a smaller size, or fewer days or deltas."
        )
    for first in _FIRST_DATES:
        left = np.datetime64(_LAST_DATE) - np.busday_offset(np.datetime64(first), size - 1)
        if left.astype(int) >= max(days, default=0):
            return pd.bdate_range(first, periods=size, name="date", unit="s").as_unit("ns")
    raise ValueError(f"The last option would expire after {_LAST_DATE}. Pass fewer days.")


def _named_dynamics(name: str, parameters: Mapping[str, float]) -> Dynamics:
    named = {x.replace("-", "_"): entry for x, entry in MODELS.items() if not entry.volatility}
    if name not in named:
        raise ValueError(f"model must be a Volatility or one of {', '.join(named)}, not {name!r}")
    entry = named.get(f"{name}_jumps", named[name]) if "intensity" in parameters else named[name]
    return dynamics_from_record({"name": entry.function, **entry.options})


def _dynamics_and_truth(
    model: str | Volatility, parameters: Mapping[str, float], errors: str
) -> tuple[Dynamics, dict[str, float]]:
    dynamics = (
        _named_dynamics(model, parameters) if isinstance(model, str) else dynamics_of(model)[0]
    )
    # A simulated market stands for the truth, so it gets the more accurate pricer.
    dynamics = (dynamics.more_accurate() or [dynamics])[0]
    choice = Errors(errors, persistent=not model_of(Errors(errors)).has_long_memory)
    of_errors = model_of(choice).parameters(choice, _ANY_MARKET)
    records = [
        *dynamics.parameters,
        *dynamics.extras,
        *of_errors,
        *(x.error_scale for x in SERIES),
        RETURN_DF,
    ]
    chosen = choose_priors(records, parameters)
    truth = {name: value for name, value in chosen.items() if isinstance(value, float)}
    priced = "error_scale" in truth or any(
        x.is_priced and x.error_scale.name in truth for x in SERIES
    )
    needed = [each.name for each in dynamics.parameters if priced or not each.pricing_only]
    if missing := [name for name in needed if name not in truth]:
        raise ValueError(f"parameters needs a number for {', '.join(missing)}")
    return dynamics, truth


def _path(
    transition: Transition, p: Values, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    dt = pt.constant(np.full(size + _BURN_IN, 1 / DAYS))
    generator = pt.random.shared_rng(seed=rng.integers(2**32))
    v = transition.simulate_path(generator, pt.exp(transition.dynamics.start(p)[0]), dt, p)[1][
        -size:
    ]
    returns = transition.returns(v, dt[: size - 1], p, slice(None))
    v, returns = pm.draw([v, returns], random_seed=rng, mode="FAST_COMPILE")
    if not (v.max() < 1e3 and np.isfinite(returns).all()):
        raise ValueError("The variance explodes at these parameters")
    return v, returns
