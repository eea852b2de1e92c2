"""Prices and Greeks of any European options, on the last date that a fit knows."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.spatial import KDTree

from custom_ops.kernels.surface import SHAPES, SPREAD
from zoo import pricing
from zoo.analysis import ErrorDraws, band, column_blocks, even_ranks
from zoo.backend import own_settings
from zoo.data import MarketData, last_contracts, net_spots
from zoo.equations.observations import history_of, option_terms, surface_layout, trading_days
from zoo.forecasting._filter import PER_DRAW, Filter
from zoo.forecasting._greeks import convex_in_strike, greeks
from zoo.forecasting._memory import memory_of
from zoo.inference import Draw, Fit, FittedSurface, implied_vols, require_reach, with_vega_errors

_WINGS = np.sinh(np.linspace(-3.5, 3.5, 71))  # standard deviations

type Block = tuple[slice | np.ndarray, np.ndarray, np.ndarray]
"""Some options' positions; each draw's quotes at their median errors; and draws of the quotes."""


@own_settings
def price(
    idata: xr.DataTree,
    contracts: pd.DataFrame | Mapping[str, Any] | list[dict[str, Any]],
    new_data: MarketData | None = None,
    prob: float = 0.9,
    *,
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
    draws, random_seed
        As for `predict`.

    Returns
    -------
    DataFrame
        The contracts, with the law's mean `model_price`, which is free of arbitrage, between
        `fit_lower` and `fit_upper`. `price` is where a quote would lie, and `lower` and `upper`
        allow for its pricing error. Surface errors add what the latest quotes show of them. Both
        prices are monotone and convex in the strike. `implied_vol` is that of `price`. The Greeks
        are the law's: `delta` and `gamma` in the spot, `vega` in the spot volatility as a decimal,
        and `theta` for a year of time. For vega, two factors move in proportion.

    Raises
    ------
    DataError
        For a column that would not be used, an expiry for which the data give no forward, or one
        so far beyond the fitted maturities that they say little of its price.

    Examples
    --------
    >>> zoo.price(idata, {"strike": [95, 100], "days": 30, "type": "put"})  # doctest: +SKIP
    """
    fit, rng = Fit(idata), np.random.default_rng(random_seed)
    tracker = (
        Filter.within(fit, len(fit.data.prices)) if new_data is None else Filter(fit, new_data)
    )
    options = last_contracts(tracker.data, contracts)
    p, states = _latest(tracker, draws, rng)
    require_reach(fit, options["maturity"].max(), p["v"][:, 0])
    wanted = (
        _with_wings(options, fit.law.total(p["v"])) if fit.errors.kind == "surface" else options
    )
    place = wanted.groupby(["maturity", *options.columns.drop("maturity")]).ngroup().to_numpy()
    distinct = wanted.iloc[np.unique(place, return_index=True)[1]].reset_index(drop=True)
    place = place[: len(options)]
    centres, found = greeks(fit, distinct, p, net_spots(tracker.data, distinct))
    model_price, of_law = convex_in_strike(distinct, centres.mean(axis=0)), band(centres, prob)
    quoted, lower, upper = model_price, of_law["lower"], of_law["upper"]
    if len(fit.data.quotes):
        quoted, lower, upper = np.empty((3, len(distinct)))
        for at, middle, drawn in _with_errors(tracker, distinct, centres, states, p):
            ends = band(drawn, prob)
            quoted[at], lower[at], upper[at] = middle.mean(axis=0), ends["lower"], ends["upper"]
        if not fit.errors.regression:  # which keeps prices convex, but not put-call parity
            quoted = convex_in_strike(distinct, quoted)
    # Far from the money, a few draws can lift a mean over its interval.
    columns = {
        "model_price": model_price,
        "fit_lower": np.minimum(of_law["lower"], model_price),
        "fit_upper": np.maximum(of_law["upper"], model_price),
        "price": quoted,
        "lower": np.minimum(lower, quoted),
        "upper": np.maximum(upper, quoted),
        "implied_vol": implied_vols(distinct, quoted),
    }
    return options.assign(**{name: x[place] for name, x in (columns | found).items()})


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
            v, state = day.v[:, :1], day.handed_on[:, :1]
        else:
            memory = memory_of(tracker.fit, tracker.errors, tracker.old, p, particles=1)
            v, state = p["v"][:, -1:], memory.take(np.arange(0))
        batches.append({**p, "v": v})
        states.append(state)
    joined = {name: np.concatenate([p[name] for p in batches]) for name in batches[0]}
    return joined, np.concatenate(states)


def _with_errors(
    tracker: Filter, options: pd.DataFrame, centres: np.ndarray, states: np.ndarray, p: Draw
) -> Iterator[Block]:
    """All the options' errors have the same ranks, so that none depends on another row."""
    fit = tracker.fit
    if fit.errors.kind == "surface":
        yield from _on_the_surface(tracker, options, centres, states, p)
        return
    errors = ErrorDraws(fit, dict(p))
    for at in column_blocks(len(options), len(centres)):
        some, middle = options.iloc[at], centres[:, at]
        if fit.errors.regression:
            middle = p["intercept"][:, None] + p["slope"][:, None] * middle
        vols = errors.added(some, middle, implied_vols(some, middle))
        forward, strike, maturity, discount = option_terms(some)
        call = (some["type"] == "call").to_numpy()
        yield at, middle, pricing.black(forward, strike, maturity, vols, discount, call)


def _on_the_surface(
    tracker: Filter, options: pd.DataFrame, centres: np.ndarray, states: np.ndarray, p: Draw
) -> Iterator[Block]:
    """Each expiry's options count as one more date of quotes, at the time of the last."""
    quotes, last = tracker.data.quotes, len(tracker.data.prices) - 1
    clock = trading_days(np.r_[tracker.dt, 0])
    history = history_of(tracker.data, tracker.dt, tracker.fit.data)
    if is_quoted := tracker.date[-1] == last:
        for each in history:
            each[-1] = each[-2]
    latest, count = np.flatnonzero(tracker.date == tracker.date[-1]), len(centres) * PER_DRAW
    states = FittedSurface.with_a_spare_slot(states)
    ranks = even_ranks(count).reshape(-1, PER_DRAW, 1)
    for chain in options.groupby("expiry").indices.values():
        for at in (chain[block] for block in column_blocks(len(chain), count)):
            some, centre = options.iloc[at], centres[:, None, at]
            table = pd.concat([quotes, some], ignore_index=True)
            rows = np.arange(len(quotes), len(table))
            date = np.r_[tracker.date, np.full(len(at), last + 1)]
            layout = surface_layout(table, date, clock, history)
            _borrow_spreads(layout.quotes, rows, latest)
            mean, scale, df = FittedSurface(table, layout).predictive(rows, states, p, is_quoted)
            drawn = with_vega_errors(some, centre, mean + scale * special.stdtrit(df, ranks))
            yield at, with_vega_errors(some, centre, mean)[:, 0], drawn.reshape(count, -1)


def _borrow_spreads(table: np.ndarray, rows: np.ndarray, quoted: np.ndarray) -> None:
    """Give these rows of a layout's quotes the spread of the quoted one most like each in shape."""
    shapes = table[:, :SHAPES]
    nearest = KDTree(shapes[quoted]).query(shapes[rows])[1]
    table[rows, SPREAD] = table[quoted[nearest], SPREAD]
