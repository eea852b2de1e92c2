"""Prices and Greeks of any European options, on the last date that a fit knows."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from custom_ops.kernels.surface import SHAPES, SPREAD
from zoo import pricing
from zoo.analysis import band, vol_draws
from zoo.backend import own_settings
from zoo.data import MarketData, last_contracts, net_spots
from zoo.equations.observations import history_of, surface_layout, trading_days
from zoo.forecasting._filter import PER_DRAW, Filter
from zoo.forecasting._greeks import greeks
from zoo.forecasting._memory import memory_of
from zoo.inference import Draw, Fit, FittedSurface, implied_vols


@own_settings
def price(
    idata: xr.DataTree,
    contracts: pd.DataFrame | Mapping[str, Any],
    new_data: MarketData | None = None,
    prob: float = 0.9,
    *,
    draws: int = 200,
    random_seed: int | None = 0,
) -> pd.DataFrame:
    """Price European options on a fit's last date, or on that of `new_data`, under any law.

    Parameters
    ----------
    contracts : DataFrame or mapping
        A `strike`, and an `expiry` or the calendar `days` to it. The `type` is "call" unless it is
        given. Without a `forward` and a `discount`, they follow the basis and the rates of the
        latest quotes. If there are no quotes, they are the spot and 1.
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
        `fit_lower` and `fit_upper`. `price`, `lower` and `upper` are the median and the interval
        of a quote, with its pricing error. Surface errors then add what the latest quotes show of
        them. `implied_vol` is that of `price`. The Greeks are the law's: `delta` and `gamma` in
        the spot, `vega` in the spot volatility as a decimal, and `theta` for a year of time. For
        vega, two factors move in proportion.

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
    spot = net_spots(tracker.data, options)
    found = greeks(fit, options, p, spot)
    centres = found.pop("price")
    if fit.data.quotes.empty:
        quoted = centres
    elif fit.errors.kind == "surface":
        quoted = _on_the_surface(tracker, options, centres, states, p, rng)
    else:
        quoted = _with_errors(fit, options, p)
    of_law, of_quotes = band(centres, prob), band(quoted, prob)
    return options.assign(
        model_price=centres.mean(axis=0),
        fit_lower=of_law["lower"],
        fit_upper=of_law["upper"],
        price=of_quotes["median"],
        lower=of_quotes["lower"],
        upper=of_quotes["upper"],
        implied_vol=implied_vols(options, of_quotes["median"]),
        **{name: x.mean(axis=0) for name, x in found.items()},
    )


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


def _with_errors(fit: Fit, options: pd.DataFrame, p: Draw) -> np.ndarray:
    # The draws' paths hold one date, which stands where the fit's first would.
    options = options.assign(date=fit.data.prices.index[0])
    vols = vol_draws(fit, options, dict(p), with_error=True)
    terms = options["forward"], options["strike"], options["maturity"]
    return pricing.black(*terms, vols, options["discount"], options["type"] == "call")


def _on_the_surface(
    tracker: Filter,
    options: pd.DataFrame,
    centres: np.ndarray,
    states: np.ndarray,
    p: Draw,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each expiry's options count as one more date of quotes, at the time of the last."""
    quotes, last = tracker.data.quotes, len(tracker.data.prices) - 1
    clock = trading_days(np.r_[tracker.dt, 0])
    history = history_of(tracker.data, tracker.dt, tracker.fit.data)
    if is_quoted := tracker.date[-1] == last:
        for each in history:
            each[-1] = each[-2]
    latest = np.flatnonzero(tracker.date == tracker.date[-1])
    states = FittedSurface.with_a_spare_slot(states).repeat(PER_DRAW, axis=1)
    quoted = np.empty((len(centres), PER_DRAW, len(options)))
    for at in options.groupby("expiry").indices.values():
        table = pd.concat([quotes, options.iloc[at]], ignore_index=True)
        rows = np.arange(len(quotes), len(table))
        date = np.r_[tracker.date, np.full(len(at), last + 1)]
        layout = surface_layout(table, date, clock, history)
        _borrow_spreads(layout.quotes, rows, latest)
        surface = FittedSurface(table, layout)
        quoted[:, :, at] = surface.draw(rows, centres[:, None, at], states, p, rng, is_quoted)
    return quoted.reshape(-1, len(options))


def _borrow_spreads(table: np.ndarray, rows: np.ndarray, quoted: np.ndarray) -> None:
    """Give these rows of a layout's quotes the spread of the quoted one most like each in shape."""
    shapes = table[:, :SHAPES]
    nearest = KDTree(shapes[quoted]).query(shapes[rows])[1]
    table[rows, SPREAD] = table[quoted[nearest], SPREAD]
