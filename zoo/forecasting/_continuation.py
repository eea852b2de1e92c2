"""New data joined to the end of a fit's own, and the pricing errors of their quotes."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from zoo import pricing
from zoo.data import (
    PRICES_FOR_SPLITS,
    DataError,
    MarketData,
    joined,
    large_moves,
    require_market,
    steps_after,
)
from zoo.equations.observations import (
    history_of,
    option_terms,
    panel_of,
    series_in,
    surface_layout,
    trading_days,
)
from zoo.results import Draw, Fit, FittedErrors, FittedSurface, model_prices, with_vega_errors

# New data, joined to the end of a fit's own.


_LEAST_SPLIT = 0.15  # in logs. One of 5 for 4 is 0.22
_MAX_GAP = 3  # times the longest other step


def continuation(fit: Fit, new_data: MarketData) -> tuple[MarketData, np.ndarray]:
    """The fit's data followed by what is later in `new_data`, and the years in each step.

    Quotes that have not been through `select` are selected as the fit's were.
    """
    require_market(new_data, "new_data")
    old, end = fit.data, fit.data.prices.index[-1]
    require_same_prices(old, new_data, "new_data has other prices than the fit")
    if new_data.prices.index[-1] <= end:
        raise DataError(f"new_data has no date after the fit's last, {end:%Y-%m-%d}")

    for choices in () if new_data.selections else old.selections:
        new_data = new_data.select(**choices | {"every": None})

    def series(name: str) -> pd.Series:
        first, second = getattr(old, name), getattr(new_data, name)
        parts = [first[first.index <= end], second[second.index > end]]
        return pd.concat([part for part in parts if len(part)] or [first])

    later, others = (x[x["date"] > end] for x in (new_data.quotes, new_data.unselected))
    if old.quotes.empty:  # what the fit has not seen, it has no parameters for
        later, others = later[:0], joined(later, others)
    observed: dict[str, Any] = {each.name: series(each.name) for each in series_in(old)}
    data = replace(
        old,
        prices=series("prices"),
        quotes=joined(old.quotes, later),
        dividends=series("dividends"),
        rates=new_data.rates if len(new_data.rates) else old.rates,
        unselected=joined(old.unselected, others),
        **observed,
    )
    _refuse_splits(data.prices, new_data.prices, end)
    fitted = len(old.prices) - 1
    steps = np.diff(data.prices.index) / np.timedelta64(1, "D")
    if (
        end not in new_data.prices.index
        and steps[fitted] > _MAX_GAP * np.delete(steps, fitted).max()
    ):
        raise DataError(
            f"new_data starts {steps[fitted]:.0f} days after the fit ends on {end:%Y-%m-%d}. "
            "Include the prices in between, so that the variance can be followed."
        )
    given = fit.description["dt"]
    return data, np.r_[fit.steps, steps_after(old.prices.index, new_data.prices.index, given)]


def _refuse_splits(prices: pd.Series, new: pd.Series, end: pd.Timestamp) -> None:
    """Among the steps after the fit's `end` that no reading of the prices could check."""
    large = large_moves(prices, _LEAST_SPLIT)[0].index
    checked = new.index[1:] if len(new) >= PRICES_FOR_SPLITS else new.index[:0]
    for date in large[large > end].difference(checked):
        raise DataError(
            f"The price goes from {prices.shift()[date]:.7g} to {prices[date]:.7g} on "
            f"{date:%Y-%m-%d}, which looks like a split or another unit. Read the old and the new "
            "prices together with splits='adjust', and fit again. If the move is real, read them "
            f"with splits='keep', and let new_data start {PRICES_FOR_SPLITS} dates before it."
        )


def require_same_prices(first: MarketData, second: MarketData, names: str) -> None:
    shared = first.prices.index.intersection(second.prices.index)
    if not np.allclose(first.prices[shared], second.prices[shared], rtol=1e-3):
        raise DataError(f"{names} on the dates that they share")


# A fit's error model on the quotes that follow its own.


class QuoteErrors(FittedErrors):
    """The errors of the quotes in `data`, which continues the fit's own.

    Parameters
    ----------
    dt
        The years in each step, if the new ones may be unlike the fit's.
    quotes
        The same quotes on other forwards.

    Attributes
    ----------
    previous, gap
        Each quote's last one in its series, and the time since, in the fit's steps; 0 if there is
        none or the errors do not persist.
    """

    def __init__(
        self,
        fit: Fit,
        data: MarketData,
        dt: np.ndarray | None = None,
        quotes: pd.DataFrame | None = None,
    ) -> None:
        panel, known = panel_of(fit.errors, data), panel_of(fit.errors, fit.data)["bucket"]
        bucket = known.cat.categories.get_indexer(panel["bucket"].astype(str))
        if fit.errors.covariance != "common" and (bucket < 0).any():
            name = panel["bucket"].iloc[bucket.argmin()]
            raise DataError(f"The fit has no error scale for the bucket {name}. Select it away.")
        previous, time = panel["previous"].to_numpy(), panel["date"].to_numpy()
        if dt is not None:
            time = _clock(dt, len(fit.data.prices) - 1)[time]
        gap = (time - time[previous]) * fit.errors.persistent
        quotes = data.quotes if quotes is None else quotes
        super().__init__(fit, quotes, bucket, panel["row"].to_numpy(), gap, previous)

    @staticmethod
    def without_a_scale(fit: Fit, data: MarketData) -> np.ndarray:
        """Which quotes lie in a bucket that has its own error scale, but none in the fit."""
        if fit.errors.covariance == "common" or fit.data.quotes.empty:
            return np.zeros(len(data.quotes), bool)
        new, known = (panel_of(fit.errors, x)["bucket"].astype(str) for x in (data, fit.data))
        return ~new.isin(known).to_numpy()

    def draw(
        self,
        rows: np.ndarray,
        centre: np.ndarray,
        last: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Quotes from their law, none under the discounted intrinsic value. None is looked at."""
        quotes, carry, scale = self.quotes.iloc[rows], self.carry(rows, p), self.scale(rows, p)
        mean, sd = scale * carry * last, scale * np.sqrt(1 - carry**2)
        if self.errors.kind == "vega":
            error = mean + sd * self._shocks(rows, np.full(centre.shape, np.inf), p, rng)
            return with_vega_errors(quotes, centre, error)
        forward, strike, _, discount = option_terms(quotes)
        floor = pricing.black(
            forward, strike, 0, 0, discount, (quotes["type"] == "call").to_numpy()
        )
        if self.errors.kind == "log":
            centre, floor = (np.log(np.maximum(x, 1e-300)) for x in (centre, floor))
        shock = self._shocks(rows, (centre + mean - floor) / sd, p, rng)
        value = np.maximum(centre + mean + sd * shock, floor)
        return np.exp(value) if self.errors.kind == "log" else value

    def _shocks(
        self, rows: np.ndarray, room: np.ndarray, p: Draw, rng: np.random.Generator
    ) -> np.ndarray:
        """A shock from each quote's own law, cut off at minus its `room`."""
        # Quote by quote, so that later ones change no earlier draw.
        uniform = 1 - rng.random(room.shape[::-1]).T
        df = p["error_df"][:, None, None] if self.errors.student_t else None
        # By the upper tail, which keeps its digits when the centre lies under the bound.
        if df is None:
            return -special.ndtri_exp(np.log(uniform) + special.log_ndtr(room))
        if self.errors.covariance != "full":
            return -special.stdtrit(df, uniform * special.stdtr(df, room))
        # A correlated shock is a sum of Student-t ones, which is not Student-t itself.
        return np.maximum(self.correlated(rows, -special.stdtrit(df, uniform), p), -room)


type LaterErrors = QuoteErrors | FittedSurface


def later_errors(fit: Fit, data: MarketData, dt: np.ndarray, quotes: pd.DataFrame) -> LaterErrors:
    """The fit's kind of errors, for the arguments of `QuoteErrors`."""
    if fit.errors.kind != "surface" or quotes.empty:
        return QuoteErrors(fit, data, dt, quotes)
    date = data.prices.index.get_indexer(quotes["date"])
    history = history_of(data, dt, fit.data)
    return FittedSurface(quotes, surface_layout(quotes, date, trading_days(dt), history))


def _clock(dt: np.ndarray, fitted: int) -> np.ndarray:
    """The time of each date, where each of the `fitted` steps, and each like them, counts 1."""
    steps = dt / np.median(dt[:fitted])
    steps[:fitted] = 1
    return np.r_[0, np.where(steps > 0.6, np.round(steps), steps).cumsum()]


# What each particle remembers of earlier pricing errors. Arrays start with (draw, particle).


class Memory(Protocol):
    """`rows` are one date's quotes."""

    is_used: bool

    def take(self, rows: np.ndarray) -> np.ndarray:
        """What those quotes' errors follow."""

    def follow(self, parents: np.ndarray) -> None:
        """Go along with a resampling of the particles."""

    def keep(self, rows: np.ndarray, centres: np.ndarray) -> None:
        """Take in the date's errors."""


def memory_of(fit: Fit, errors: LaterErrors, known: int, p: Draw, particles: int) -> Memory:
    """After so many of the fit's own quotes, along the draws' paths."""
    if isinstance(errors, FittedSurface):
        return _OfSurface(fit, errors, known, p, particles)
    return _OfSeries(fit, errors, known, p, particles)


class _OfSeries:
    """For each quote that a later one follows: its standardised error."""

    def __init__(self, fit: Fit, errors: QuoteErrors, known: int, p: Draw, particles: int) -> None:
        self._errors, self._p, self._zero = errors, p, np.zeros((len(p["v"]), particles))
        self._followed = set(errors.previous[known:][errors.gap[known:] > 0].tolist())
        self._kept: dict[int, np.ndarray] = {}
        self.is_used = bool(self._followed)
        if len(rows := np.array(sorted(i for i in self._followed if i < known), int)):
            self.keep(rows, model_prices(fit, errors.quotes.iloc[rows], p)[:, None])

    def take(self, rows: np.ndarray) -> np.ndarray:
        errors = np.zeros((*self._zero.shape, len(rows)))
        for i, row in enumerate(self._errors.previous[rows].tolist() * self.is_used):
            errors[:, :, i] = self._kept.pop(row, self._zero)
        return errors

    def follow(self, parents: np.ndarray) -> None:
        self._kept = {i: np.take_along_axis(x, parents, axis=1) for i, x in self._kept.items()}

    def keep(self, rows: np.ndarray, centres: np.ndarray) -> None:
        errors = self._errors.standardised(rows, centres, self._p) + self._zero[:, :, None]
        wanted = [(i, row) for i, row in enumerate(rows.tolist()) if row in self._followed]
        self._kept |= {row: errors[:, :, i] for i, row in wanted}


class _OfSurface:
    """The surface's state."""

    is_used = True

    def __init__(
        self, fit: Fit, errors: FittedSurface, known: int, p: Draw, particles: int
    ) -> None:
        self._errors, self._p = errors, p
        centres = np.zeros((len(p["v"]), 0))
        if known:
            centres = model_prices(fit, fit.data.quotes.iloc[:known], p)
        self._states = errors.states_after(centres, p)[:, None].repeat(particles, axis=1)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self._states

    def follow(self, parents: np.ndarray) -> None:
        self._states = np.take_along_axis(self._states, parents[:, :, None], axis=1)

    def keep(self, rows: np.ndarray, centres: np.ndarray) -> None:
        self._states = self._errors.follow(rows, centres, self._states, self._p)[0]
