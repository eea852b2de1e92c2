"""A fit's error model on new quotes, in NumPy."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from zoo import pricing
from zoo.data import DataError, MarketData
from zoo.inference._prices import implied_vols
from zoo.inference._record import Fit
from zoo.models._errors import panel_of
from zoo.models._observations import option_terms, vega_tangent, vol_with_vega_errors

type Draw = Mapping[str, np.ndarray]


class QuoteErrors:
    """The errors of the quotes in `data`, which continues the fit's own.

    `rows` are positions among those quotes, and a `centre` is the model's, as (particle, row).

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
        self.errors, self.quotes = fit.errors, data.quotes if quotes is None else quotes
        panel, known = panel_of(self.errors, data), panel_of(self.errors, fit.data)["bucket"]
        self.bucket = known.cat.categories.get_indexer(panel["bucket"].astype(str))
        if self.errors.covariance != "common" and (self.bucket < 0).any():
            name = panel["bucket"].iloc[self.bucket.argmin()]
            raise DataError(f"The fit has no error scale for the bucket {name}. Select it away.")
        self.previous, self.row = panel["previous"].to_numpy(), panel["row"].to_numpy()
        time = panel["date"].to_numpy()
        if dt is not None:
            time = _clock(dt, len(fit.data.prices) - 1)[time]
        self.gap = (time - time[self.previous]) * self.errors.persistent
        self.price, self.vega = self.quotes["price"].to_numpy(), vega_tangent(self.quotes)

    @staticmethod
    def without_a_scale(fit: Fit, data: MarketData) -> np.ndarray:
        """Which quotes lie in a bucket that has its own error scale, but none in the fit."""
        if fit.errors.covariance == "common" or fit.data.quotes.empty:
            return np.zeros(len(data.quotes), bool)
        new, known = (panel_of(fit.errors, x)["bucket"].astype(str) for x in (data, fit.data))
        return ~new.isin(known).to_numpy()

    def carry(self, rows: np.ndarray, p: Draw) -> np.ndarray:
        """The share of its series' last error that each quote keeps."""
        gap, each = self.gap[rows], p.get("error_ar", 0.0)
        # The real part of the power, since a gap may be a fraction of a step.
        sign = np.cos(np.pi * gap) if each < 0 else 1.0
        return np.where(gap > 0, sign * np.abs(each) ** gap, 0.0)

    def scale(self, rows: np.ndarray, p: Draw) -> np.ndarray:
        return p["error_scale"][self.bucket[rows]] if p["error_scale"].ndim else p["error_scale"]

    def standardised(self, rows: np.ndarray, centre: np.ndarray, p: Draw) -> np.ndarray:
        price = self.price[rows]
        if self.errors.kind == "log":
            return np.log(price / np.maximum(centre, 1e-13 * price)) / self.scale(rows, p)
        weight = (
            self.vega[0, rows] + self.vega[1, rows] * price if self.errors.kind == "vega" else 1
        )
        return (price - centre) / (weight * self.scale(rows, p))

    def _correlation_root(self, rows: np.ndarray, p: Draw) -> tuple[np.ndarray, np.ndarray]:
        """An order for one date's quotes, and the Cholesky factor of their correlation in it."""
        # In the order of the buckets, as in the fit: Student-t shocks depend on it.
        order = np.argsort(self.bucket[rows], kind="stable")
        bucket, row = self.bucket[rows][order], self.row[rows][order]
        matrix = p["error_correlation"][np.ix_(bucket, bucket)] * (row[:, None] == row)
        return order, np.linalg.cholesky(matrix)

    def logp(self, rows: np.ndarray, centre: np.ndarray, last: np.ndarray, p: Draw) -> np.ndarray:
        """The log density of one date's quotes."""
        carry, price = self.carry(rows, p), self.price[rows]
        log_slope = np.log(self.scale(rows, p) * np.sqrt(1 - carry**2))
        shock = (self.standardised(rows, centre, p) - carry * last) / np.sqrt(1 - carry**2)
        if self.errors.covariance == "full":
            order, root = self._correlation_root(rows, p)
            shock = np.linalg.solve(root, shock[:, order].T).T
            log_slope += np.log(np.diag(root))
        if (df := p.get("error_df")) is None:
            terms = -(shock**2 + np.log(2 * np.pi)) / 2
        else:
            terms = -(df + 1) / 2 * np.log1p(shock**2 / df) - special.betaln(df / 2, 0.5)
            log_slope += np.log(df) / 2
        if self.errors.kind == "vega":
            level, slope = self.vega[:, rows]
            terms += np.log(np.abs(level + slope * centre) / (level + slope * price) ** 2)
        elif self.errors.kind == "log":
            log_slope += np.log(price)
        return (terms - log_slope).sum(axis=1)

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
        forward, strike, maturity, discount = option_terms(quotes)
        call = (quotes["type"] == "call").to_numpy()
        floor = pricing.black(forward, strike, 0, 0, discount, call)
        if self.errors.kind == "vega":
            # These errors never lead under the floor, since the vega vanishes there.
            error = mean + sd * self._shocks(rows, np.full(centre.shape, np.inf), p, rng)
            vol = implied_vols(quotes, np.maximum(centre, floor + 1e-13 * forward))  # as fitted
            vol = vol_with_vega_errors(np.log(strike / forward), maturity, vol, error)
            return pricing.black(forward, strike, maturity, np.nan_to_num(vol), discount, call)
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
        uniform, df = 1 - rng.random(room.shape[::-1]).T, p.get("error_df")
        # By the upper tail, which keeps its digits when the centre lies under the bound.
        if df is None:
            return -special.ndtri_exp(np.log(uniform) + special.log_ndtr(room))
        if self.errors.covariance != "full":
            return -special.stdtrit(df, uniform * special.stdtr(df, room))
        # A correlated shock is a sum of Student-t ones, which is not Student-t itself.
        shock = -special.stdtrit(df, uniform)
        for members in pd.Series(rows).groupby(self.row[rows]).indices.values():
            order, root = self._correlation_root(rows[members], p)
            shock[:, members[order]] = shock[:, members[order]] @ root.T
        return np.maximum(shock, -room)


def _clock(dt: np.ndarray, fitted: int) -> np.ndarray:
    """The time of each date, where each of the `fitted` steps, and each like them, counts 1."""
    steps = dt / np.median(dt[:fitted])
    steps[:fitted] = 1
    return np.r_[0, np.where(steps > 0.6, np.round(steps), steps).cumsum()]
