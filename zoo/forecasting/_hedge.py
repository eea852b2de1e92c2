"""Hedging options with the asset alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from zoo import pricing
from zoo._process import warn
from zoo._progress import progress
from zoo.analysis import band
from zoo.backend import Tensor, own_settings
from zoo.data import (
    CONTRACT,
    DataError,
    MarketData,
    forwards_on_their_dates,
    net_spots,
    require_market,
    spots,
)
from zoo.equations import Values
from zoo.forecasting._filter import Filter, require_same_prices
from zoo.results import Draw, Fit, FitWarning, Future, draw_function, one_by_one, price_function

# What a hedged option, and a share, have gained when the hedge is closed.


_ANY_SPREAD = 5e-4  # of the forward, which a cheap option's spread may always be


class Gains(NamedTuple):
    """For each option held, net of interest."""

    due: np.ndarray
    """Whether the data reach the end of the hedge."""
    option: np.ndarray
    """NaN unless the hedge is due and can be settled."""
    share: np.ndarray
    is_interpolated: np.ndarray
    """Whether the option has no quote of its own at the end."""


def gains(held: pd.DataFrame, horizon: int, data: MarketData, market: MarketData) -> Gains:
    """Hold the options for `horizon` dates of `data`, and settle on the quotes of the `market`.

    One that expires sooner is closed then, at its payoff, if the data have that date's price.
    """
    dates, spot = data.prices.index, data.prices.to_numpy()
    start, at_expiry = dates.get_indexer(held["date"]), dates.get_indexer(held["expiry"])
    due = start + horizon < len(dates)
    end = np.minimum(start + horizon, len(dates) - 1)
    expired = (at_expiry >= 0) & (at_expiry <= end)
    end = np.where(expired, at_expiry, end)

    sign = np.where(held["type"] == "call", 1.0, -1.0)
    payoff = np.maximum(sign * (spot[end] - held["strike"].to_numpy()), 0)
    quotes = _without_stubs(market.all_quotes)
    quoted = _quoted(held.assign(date=dates[end]), quotes)
    closing = np.where(expired, payoff, quoted["price"])
    is_unquoted = np.isnan(closing) & due & (quoted["expiry"] > quoted["date"]).to_numpy()
    is_unquoted &= quoted["date"].isin(quotes["date"]).to_numpy()
    if is_unquoted.any():
        closing[is_unquoted] = _from_the_smile(quoted[is_unquoted], market, quotes)
    # A trade is hedged, and closed, at its own spot.
    bought, sold = spots(data, held), np.where(expired, spot[end], spots(data, quoted))

    part = (dates[end] - dates[start]).days.to_numpy() / 365 / held["maturity"].to_numpy()
    growth = held["discount"].to_numpy() ** -part
    if len(data.dividends):
        earned = np.r_[0, data.returns.cumsum()]
        share = sold * spot[start] / spot[end] * np.exp(earned[end] - earned[start])
    else:
        share = sold * (bought / (held["forward"] * held["discount"]).to_numpy()) ** part
    option = np.where(due, closing - held["price"].to_numpy() * growth, np.nan)
    return Gains(due, option, share - bought * growth, is_unquoted)


def _without_stubs(quotes: pd.DataFrame) -> pd.DataFrame:
    """A quote such as 32/990 only keeps a market open, and its mid is no price."""
    widest = np.maximum(quotes["price"] / 2, _ANY_SPREAD * quotes["forward"])
    return quotes[~(quotes["ask"] - quotes["bid"] > widest)]


def _quoted(options: pd.DataFrame, market: pd.DataFrame) -> pd.DataFrame:
    """Each option's `price` on its date, or NaN. Trades count at their mean, as does their spot."""
    keys = list(CONTRACT)
    means = market.groupby(keys)[[name for name in ("price", "spot") if name in market]].mean()
    return options[keys].join(means, on=keys)


def _from_the_smile(options: pd.DataFrame, market: MarketData, quotes: pd.DataFrame) -> np.ndarray:
    """Prices from the implied volatilities of the other options on their dates.

    The total variance is linear between expiries, and the volatility is constant beyond them.
    """
    maturity, forward, discount = forwards_on_their_dates(market, options)
    k, vols = np.log(options["strike"].to_numpy() / forward), np.empty(len(options))
    smiles, by_date = _smile_points(quotes), options.groupby("date").indices
    for date, at in by_date.items():
        chains = [x.to_numpy().T for _, x in smiles.loc[[date]].groupby(level="expiry")]
        years = np.array([chain[0].mean() for chain in chains])
        totals = np.array([_smile(k[at], *chain[1:]) ** 2 for chain in chains]).T * years
        within = np.clip(maturity[at], years[0], years[-1])
        found = [np.interp(x, years, total) for x, total in zip(within, totals, strict=True)]
        vols[at] = np.sqrt(found / within)
    call = (options["type"] == "call").to_numpy()
    return pricing.black(forward, options["strike"], maturity, vols, discount, call)


def _smile_points(quotes: pd.DataFrame) -> pd.DataFrame:
    """By date and expiry: each maturity, log moneyness and volatility, in the order of moneyness.

    Quotes in the money are the less precise, and count only in a chain that has no others.
    """
    points = quotes.assign(k=np.log(quotes["strike"] / quotes["forward"]))
    is_out = (points["k"] >= 0) == (points["type"] == "call")
    points = points[is_out | ~is_out.groupby([points["date"], points["expiry"]]).transform("any")]
    ordered = points.sort_values(["date", "expiry", "k"]).set_index(["date", "expiry"])
    return ordered[["maturity", "k", "implied_vol"]]


def _smile(at: np.ndarray, k: np.ndarray, vol: np.ndarray) -> np.ndarray:
    """Linear between the quotes. Beyond them it goes on with the slope of that half of them."""
    found, half = np.interp(at, k, vol), max(len(k) // 2, 2)
    beyond = np.minimum(at - k[0], 0), np.maximum(at - k[-1], 0)
    for side, distance in zip((slice(half), slice(-half, None)), beyond, strict=True):
        if (apart := k[side] - k[side].mean()).any():
            found = found + distance * (apart @ vol[side]) / (apart @ apart)
    return found.clip(vol.min() / 2, 2 * vol.max())


# Hedging options with the asset alone.


_CONTRACT = ["expiry", "strike", "type"]
_NUDGE = 1e-6
_MAX_UNSETTLED = 0.1


@dataclass(frozen=True, kw_only=True)
class Hedge:
    """The result of `hedge`."""

    ratios: pd.DataFrame
    """Each hedged quote, with the model's `delta` and its hedge `ratio`, `lower` and `upper`."""
    errors: pd.DataFrame
    """By horizon: the number of `hedges` settled; their `mean` error, with its `lower` and
    `upper`; the root mean square error with the hedge, `rmse`, and without, `unhedged_rmse`; the
    number `interpolated` from other options' quotes; and the number left out as `unsettled`, since
    the date of their end has no quotes."""
    draws: pd.DataFrame
    """The posterior of the mean error, with a column for each horizon."""

    def __repr__(self) -> str:
        table = self.errors.to_string(float_format="{:.4g}".format)
        return f"Errors of minimum-variance hedges, in the quotes' currency:\n{table}"


@own_settings
def hedge(
    idata: xr.DataTree,
    new_data: MarketData,
    horizons: Sequence[int] = (1, 5),
    prob: float = 0.95,
    *,
    settle: MarketData | None = None,
    every_date: bool = False,
    future: Future = None,
    draws: int = 200,
    random_seed: int | None = 0,
    progressbar: bool = True,
) -> Hedge:
    """Hedge the options of a fit's last date, and see how that does (Forbes et al., Table 4).

    A ratio is the number of shares, held against one option sold, that leaves the least variance.
    It is delta plus what leverage and jumps add. The hedge is not rebalanced. Its error is the
    premium less the shares, with interest, minus the cost of unwinding both; shares earn the
    dividends, or else the yield that the forward implies. An option that expires within the horizon
    is closed then, at its payoff. One that has no quote at the end takes its implied volatility
    from the other quotes of that date.

    Parameters
    ----------
    new_data : MarketData
        As for `predict`.
    horizons : sequence of int
        In dates of `new_data`.
    prob : float
        Of the posterior intervals.
    settle : MarketData, optional
        Another market, at whose quotes the hedges are closed. The default is all the quotes of
        `new_data` as they were read, with those that `select` left out.
    every_date : bool
        Also hedge the options of each new date, with the variance filtered up to that date.
    future, draws, random_seed, progressbar
        As for `predict`.

    Returns
    -------
    Hedge
        With the tables `ratios`, `errors` and `draws`.

    Warns
    -----
    FitWarning
        If over a tenth of the hedges at a horizon cannot be settled.

    Examples
    --------
    >>> zoo.hedge(idata, market.select("2019")).errors  # doctest: +SKIP
    """
    if not len(horizons) or any(h != int(h) or h < 1 for h in horizons):
        raise ValueError(f"horizons must be whole numbers of dates, at least 1, not {horizons!r}")
    fit, rng = Fit(idata), np.random.default_rng(random_seed)
    if future is not None and not every_date:
        raise ValueError("future serves the hedges of later dates. Pass every_date=True.")
    # Without those, no parameter of a later date is used.
    tracker = Filter.for_quotes(fit, new_data, future=future if every_date else "last")
    quotes = tracker.data.quotes.assign(position=tracker.date)
    if settle is not None:
        require_market(settle, "settle")
        require_same_prices(tracker.data, settle, "settle has other prices than new_data")
    held = quotes[
        quotes["position"].between(tracker.first - 1, np.inf if every_date else tracker.first - 1)
    ]
    if held.empty:
        raise DataError("The fit has no quotes on its last date. Pass every_date=True.")
    ratios, sample = _Ratios(tracker.fit, held, tracker.data), list[tuple[np.ndarray, np.ndarray]]()
    batches = tracker.batches(draws)
    with progress("draws", sum(len(x["v"]) for x in batches), progressbar) as advance:
        for batch in batches:
            later = (
                [day.v[:, :1] for day in tracker.run(batch, rng.spawn(1)[0])] if every_date else []
            )
            for p in one_by_one({**batch, "v": np.hstack([batch["v"], *later])}):
                sample.append(ratios(p))
                advance()
    delta, ratio = np.transpose(sample, (1, 0, 2))

    rows, means, unsettled, interpolated = {}, {}, {}, {}
    for horizon in horizons:
        due, option, share, is_interpolated = gains(
            held, int(horizon), tracker.data, settle or new_data
        )
        used = np.isfinite(option)
        errors = ratio[:, used] * share[used] - option[used]
        rows[horizon] = {"hedges": used.sum()}
        if used.any():
            means[horizon] = errors.mean(axis=1)
            ends = band(means[horizon], prob)
            rows[horizon] |= {"mean": errors.mean(), "lower": ends["lower"], "upper": ends["upper"]}
            rows[horizon]["rmse"] = np.sqrt(np.mean(errors.mean(axis=0) ** 2))
            rows[horizon]["unhedged_rmse"] = np.sqrt(np.mean(option[used] ** 2))
        unsettled[horizon], interpolated[horizon] = np.sum(due & ~used), is_interpolated.sum()
    if not means:
        where = "new_data" if settle is None else "settle"
        raise DataError(f"No hedge can be closed: {where} has no quotes at those horizons")
    by_horizon = pd.DataFrame(rows.values(), pd.Index(rows, name="horizon")).infer_objects()
    by_horizon["interpolated"], by_horizon["unsettled"] = interpolated, unsettled
    _warn_of_unsettled(by_horizon)
    ends = band(ratio, prob)
    figures = {"delta": delta.mean(axis=0), "ratio": ratio.mean(axis=0)}
    table = held[["date", *_CONTRACT, "price"]].assign(
        **figures, lower=ends["lower"], upper=ends["upper"]
    )
    return Hedge(
        ratios=table.reset_index(drop=True),
        errors=by_horizon,
        draws=pd.DataFrame(means).rename_axis(index="draw", columns="horizon"),
    )


def _warn_of_unsettled(errors: pd.DataFrame) -> None:
    due = errors["hedges"] + errors["unsettled"]
    horizon = (errors["unsettled"] / due).idxmax()
    if (lost := errors.loc[horizon, "unsettled"]) > _MAX_UNSETTLED * due[horizon]:
        warn(
            f"{lost:,} of {due[horizon]:,} hedges at horizon {horizon} are left out as unsettled, "
            "since the date of their end has no quotes.",
            FitWarning,
        )


class _Ratios:
    """Delta, and the covariance of the option with the asset over the asset's variance."""

    def __init__(self, fit: Fit, options: pd.DataFrame, data: MarketData) -> None:
        self.date = options["position"].to_numpy()
        self.spot = net_spots(data, options)
        self._price = price_function(fit, options, self.date, movable=True)
        self._dynamics = dynamics = fit.dynamics

        def by_date(v: Tensor, p: Values) -> Values:
            """A parameter that varies by step counts as it was on the step to each date."""
            step = pt.maximum(pt.arange(v.shape[0]) - 1, 0)
            return Values(**vars(p) | {x: getattr(p, x)[step] for x in fit.dated.by_step})

        self._leverage = draw_function(
            fit, lambda v, p: [dynamics.with_the_price(v, by_date(v, p))]
        )
        self._jumps = jumps = fit.dynamics.jumps
        if jumps:
            self._rate = draw_function(
                fit, lambda v, p: [jumps.rate(dynamics.total(v), by_date(v, p))]
            )

    def __call__(self, p: Draw) -> tuple[np.ndarray, np.ndarray]:
        v, up, down = self._dynamics.total(p["v"])[self.date], np.exp(_NUDGE), np.exp(-_NUDGE)
        in_spot = (self._price(p, _NUDGE) - self._price(p, -_NUDGE)) / (up - down)
        covariance, variance = v * in_spot + self._through_the_variance(p), v
        if self._jumps:
            rate, now = self._rate(p)[0][self.date], self._price(p, 0.0)
            for jump in self._jumps.outcomes(p):
                after = self._price({**p, "v": p["v"] + jump.of_variance}, jump.of_log_price)
                often, move = rate * jump.weight, np.expm1(jump.of_log_price)
                covariance = covariance + often * move * (after - now)
                variance = variance + often * move**2
        return in_spot / self.spot, covariance / variance / self.spot

    def _through_the_variance(self, p: Draw) -> np.ndarray:
        """Each option's covariance with the log price by way of leverage, summed over factors."""
        v = p["v"]
        relative = (self._leverage(p)[0] / v)[self.date].reshape(len(self.date), -1)
        covariance = np.zeros(len(self.date))
        for moved, leverage in zip(np.eye(relative.shape[1]), relative.T, strict=True):
            high, low = (self._price({**p, "v": v * (1 + x * moved)}, 0.0) for x in (0.01, -0.01))
            covariance += leverage * (high - low) / 0.02
        return covariance
