"""A fit's error model on the quotes that follow its own."""

import numpy as np
import pandas as pd
from scipy import special

from zoo import pricing
from zoo.data import DataError, MarketData
from zoo.equations.observations import (
    history_of,
    option_terms,
    panel_of,
    surface_layout,
    trading_days,
)
from zoo.inference import Draw, Fit, FittedErrors, FittedSurface, with_vega_errors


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
