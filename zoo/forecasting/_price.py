"""Prices and Greeks of any European options, on the last date that a fit knows."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from zoo.analysis import band, column_blocks
from zoo.backend import own_settings
from zoo.data import MarketData, last_contracts, net_spots
from zoo.equations import Values
from zoo.equations.observations import centre_of_quotes, intrinsic_values, option_terms
from zoo.forecasting._filter import PER_DRAW, Filter
from zoo.results import (
    Draw,
    Fit,
    Future,
    implied_vols,
    one_by_one,
    price_function,
    require_reach,
)

# A fitted law's prices and their derivatives, by central differences.


# As shares of the price's standard deviation to expiry, the volatility and the maturity.
_OF_SPREAD = _OF_VOL = _OF_MATURITY = 0.01


_GREEKS = "delta", "gamma", "vega", "theta"

type Quoting = Callable[[pd.DataFrame, np.ndarray], np.ndarray]
"""From options and the dynamics' prices of them, as (draw, option), to where they are quoted."""


def greeks(
    fit: Fit, options: pd.DataFrame, draws: Draw, spot: np.ndarray, quoting: Quoting
) -> tuple[np.ndarray, np.ndarray]:
    """The prices as (2, draw, option), and the means of their Greeks as (2, Greek, option).

    The dynamics' own come first, and then the quoted ones. The draws' paths hold one variance. Each
    option's `spot` is net of the cash dividends until its expiry. A pricer that is approximate in
    the fit is replaced by its accurate one.
    """
    blocks = column_blocks(len(options), len(draws["v"]))
    parts = [_block(fit, options.iloc[x], draws, spot[x], quoting) for x in blocks]
    prices, found = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    # Far from the money the differences are the pricer's rounding, which may have either sign.
    sign = np.where(options["type"] == "call", 1, -1)
    most = (options["discount"] * options["forward"]).to_numpy() / spot
    found[:, 0] = sign * np.clip(sign * found[:, 0], 0, most) + 0.0
    found[:, 1] = np.maximum(found[:, 1], 0)
    return prices, found


def _block(
    fit: Fit, options: pd.DataFrame, draws: Draw, spot: np.ndarray, quoting: Quoting
) -> tuple[np.ndarray, np.ndarray]:
    signs, maturity = np.array([1, -1]), options["maturity"].to_numpy()
    vol = np.sqrt(fit.dynamics.total(draws["v"]))
    move = _OF_SPREAD * np.clip(np.median(vol), 0.01, 1) * np.sqrt(np.minimum(maturity, 1))
    moved = [options.assign(forward=options["forward"] * (1 + x * move)) for x in signs]
    aged = [_aged(options, spot, 1 + x) for x in _OF_MATURITY * signs]
    table = pd.concat([options] * 3 + moved + aged, ignore_index=True)
    dynamics = (fit.dynamics.more_accurate() or [None])[0]
    function = price_function(
        fit, table, np.repeat([0, 1, 2, 0, 0, 0, 0], len(options)), dynamics, as_quoted=False
    )
    factors = np.r_[1, 1 + _OF_VOL * signs] ** 2
    own = np.array(
        [function({**p, "v": np.multiply.outer(factors, p["v"][0])}) for p in one_by_one(draws)]
    )
    if (is_lost := ~np.isfinite(own).all(axis=0)).any():
        strike, kind, expiry = table[["strike", "type", "expiry"]].iloc[is_lost.argmax()]
        raise ValueError(f"The model cannot price the {strike:g} {kind} of {expiry.date()}")
    prices = np.stack([own, quoting(table, own)]).reshape(2, len(own), -1, len(options))
    here, livelier, calmer, up, down, longer, shorter = np.moveaxis(prices, 2, 0)
    found = [
        (up - down) / (2 * move * spot),
        (up - 2 * here + down) / (move * spot) ** 2,
        (livelier - calmer) / (2 * _OF_VOL * vol),
        (shorter - longer) / (2 * _OF_MATURITY * maturity),
    ]
    return here.copy(), np.stack(found, axis=1).mean(axis=2)


def _aged(options: pd.DataFrame, spot: np.ndarray, factor: float) -> pd.DataFrame:
    """With a multiple of the maturity, at the same annual rates."""
    return options.assign(
        maturity=options["maturity"] * factor,
        forward=spot * (options["forward"] / spot) ** factor,
        discount=options["discount"] ** factor,
    )


def convex_in_strike(options: pd.DataFrame, prices: np.ndarray) -> np.ndarray:
    """The greatest prices under these that are monotone and convex within each expiry.

    A law's prices change only by their pricer's error, which shows where they are next to nothing.
    """
    forward, strike, _, discount = option_terms(options)
    intrinsic = intrinsic_values(options)
    value = np.maximum(prices - intrinsic, 0)
    for at in options.groupby(["maturity", "forward", "discount"]).indices.values():
        strikes, first, place = np.unique(strike[at], return_index=True, return_inverse=True)
        known, gain = value[at][first], discount[at[0]] * (forward[at[0]] - strikes)
        # Each side is taken in its own options, whose small prices keep their digits.
        puts = _lower_hull(np.r_[0, strikes], np.r_[0, known + np.maximum(-gain, 0)])[1:]
        calls = np.r_[discount[at[0]] * forward[at[0]], known + np.maximum(gain, 0)]
        calls = _lower_hull(np.r_[0, strikes], np.minimum.accumulate(calls))[1:]
        value[at] = np.where(gain > 0, puts, calls)[place]
    return value + intrinsic


def _lower_hull(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    corners = optimize.isotonic_regression(np.diff(y) / np.diff(x), weights=np.diff(x)).blocks
    return np.interp(x, x[corners], y[corners])


# Prices and Greeks of any European options, on the last date that a fit knows.


_WINGS = np.sinh(np.linspace(-3.5, 3.5, 71))  # standard deviations


@own_settings
def price(
    idata: xr.DataTree,
    contracts: pd.DataFrame | Mapping[str, Any] | list[dict[str, Any]],
    new_data: MarketData | None = None,
    prob: float = 0.9,
    *,
    future: Future = None,
    draws: int = 200,
    random_seed: int | None = 0,
) -> pd.DataFrame:
    """Price European options on a fit's last date, or on that of `new_data`, under any law.

    Parameters
    ----------
    contracts : DataFrame, mapping or list of mappings
        Read like quotes: a `strike`, an `expiry` or the calendar `days` to it, and a `type`, under
        any of their usual names or as a symbol. They are calls unless a type is given. Their
        forwards and discount factors follow the latest quotes, and beyond those the data's rates.
        A `forward`, `discount`, `spot`, `rate` or `dividend_yield` of their own replaces that.
        A rate moves the forward too, at the yield that the data show.
    new_data : MarketData, optional
        As for `predict`. The variance is filtered through it, its last date's quotes included.
    prob : float
        Of the intervals.
    future, draws, random_seed
        As for `predict`.

    Returns
    -------
    DataFrame
        The contracts, with the law's mean `model_price`, which is free of arbitrage, between
        `fit_lower` and `fit_upper`. `price` is where a quote would lie, and `lower` and `upper`
        allow for its pricing error. Surface errors add what the latest quotes show of them. Both
        prices are monotone and convex in the strike. `implied_vol` and the Greeks are those of
        `price`: `delta` and `gamma` in the spot, `vega` in the spot volatility as a decimal, and
        `theta` for a year of time. `model_delta` and so on are those of `model_price`. For vega,
        two factors move in proportion.

    Raises
    ------
    DataError
        For a column that would not be used, an expiry for which the data give no forward, or one
        so far beyond the fitted maturities that they say little of its price.

    Examples
    --------
    >>> zoo.price(idata, {"strike": [95, 100], "days": 30, "type": "put"})  # doctest: +SKIP
    """
    if future is not None and new_data is None:
        raise ValueError("future has values for the dates of new_data, which is not given")
    fit, rng = Fit(idata), np.random.default_rng(random_seed)
    tracker = (
        Filter.within(fit, len(fit.data.prices))
        if new_data is None
        else Filter(fit, new_data, future=future)
    )
    fit = tracker.fit
    options = last_contracts(tracker.data, contracts)
    p, states = _latest(tracker, draws, rng)
    require_reach(fit, options["maturity"].max(), tracker.data.prices.index[-1], p["v"][:, 0])
    wanted = (
        _with_wings(options, fit.dynamics.total(p["v"])) if tracker.errors.bends_smiles else options
    )
    place = wanted.groupby(["maturity", *options.columns.drop("maturity")]).ngroup().to_numpy()
    distinct = wanted.iloc[np.unique(place, return_index=True)[1]].reset_index(drop=True)
    place = place[: len(options)]
    columns = Values(**{name: x[:, None] for name, x in p.items() if x.ndim == 1})
    errors = tracker.errors if len(fit.data.quotes) else None

    def quoting(some: pd.DataFrame, prices: np.ndarray) -> np.ndarray:
        if not errors:
            return prices
        centres = centre_of_quotes(fit.errors, prices, columns)
        return errors.medians_on_last_date(some, centres, states, p)

    (own, medians), found = greeks(fit, distinct, p, net_spots(tracker.data, distinct), quoting)
    model_price, of_law = convex_in_strike(distinct, own.mean(axis=0)), band(own, prob)
    quoted, lower, upper = medians.mean(axis=0), of_law["lower"].copy(), of_law["upper"].copy()
    for at in column_blocks(len(distinct), len(own) * PER_DRAW) if errors else ():
        centres = centre_of_quotes(fit.errors, own[:, at], columns)
        ends = band(tracker.errors.draws_on_last_date(distinct.iloc[at], centres, states, p), prob)
        lower[at], upper[at] = ends["lower"], ends["upper"]
    if not fit.errors.regression:  # which keeps prices convex, but not put-call parity
        quoted = convex_in_strike(distinct, quoted)
    # Far from the money, a few draws can lift a mean over its interval.
    table = {
        "model_price": model_price,
        "fit_lower": np.minimum(of_law["lower"], model_price),
        "fit_upper": np.maximum(of_law["upper"], model_price),
        "price": quoted,
        "lower": np.minimum(lower, quoted),
        "upper": np.maximum(upper, quoted),
        "implied_vol": implied_vols(distinct, quoted),
        **dict(zip(_GREEKS, found[1], strict=True)),
        **{f"model_{name}": x for name, x in zip(_GREEKS, found[0], strict=True)},
    }
    return options.assign(**{name: x[place] for name, x in table.items()})


def _with_wings(options: pd.DataFrame, v: np.ndarray) -> pd.DataFrame:
    """The options, and then strikes far to both sides of each of their forwards.

    Far out, a fitted surface need not be convex. With these, its convex minorant is the same
    whichever strikes were asked for.
    """
    chains = options.drop_duplicates(["maturity", "forward", "discount"])
    wings = chains.iloc[np.arange(len(chains)).repeat(len(_WINGS))]
    spread = np.sqrt(np.maximum(np.median(v), 0.01) * wings["maturity"].to_numpy())
    k = np.clip(np.resize(_WINGS, len(wings)) * spread, -3, 3)
    wings = wings.assign(strike=wings["forward"].to_numpy() * np.exp(k), type="call")
    return pd.concat([options, wings], ignore_index=True)


def _latest(tracker: Filter, draws: int, rng: np.random.Generator) -> tuple[Draw, np.ndarray]:
    """Draws whose path is the last variance alone, and what each hands on of the pricing errors."""
    batches, states = [], []
    for p in tracker.batches(draws):
        if tracker.first < len(tracker.data.prices):
            (day,) = deque(tracker.run(p, rng.spawn(1)[0]), maxlen=1)
            v, state = day.v[:, :1], day.state[:, 0]
        else:
            v, state = p["v"][:, -1:], tracker.first_state(p)
        batches.append({**p, "v": v})
        states.append(state)
    joined = {name: np.concatenate([p[name] for p in batches]) for name in batches[0]}
    return joined, np.concatenate(states)
