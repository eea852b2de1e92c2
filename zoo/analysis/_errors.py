"""A fit's error model on new quotes, in NumPy."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from zoo import pricing
from zoo.data import DataError, MarketData
from zoo.inference._prices import implied_vols
from zoo.inference._record import Fit
from zoo.models._errors import panel_of
from zoo.models._observations import vega_tangent

type Draw = Mapping[str, np.ndarray]


class QuoteErrors:
    """The errors of the quotes in `data`, which continues the fit's own.

    `rows` are positions among those quotes, and a `centre` is the model's, as (particle, row).

    Attributes
    ----------
    previous, gap
        Each quote's last one in its series, and the dates since; 0 if there is none or the errors
        do not persist.
    """

    def __init__(self, fit: Fit, data: MarketData) -> None:
        self.errors, self.quotes = fit.errors, data.quotes
        panel, known = panel_of(self.errors, data), panel_of(self.errors, fit.data)["bucket"]
        self.bucket = known.cat.categories.get_indexer(panel["bucket"].astype(str))
        if self.errors.covariance != "common" and (self.bucket < 0).any():
            name = panel["bucket"].iloc[self.bucket.argmin()]
            raise DataError(f"The fit has no error scale for the bucket {name}. Select it away.")
        self.previous, self.row = panel["previous"].to_numpy(), panel["row"].to_numpy()
        self.gap = panel["gap"].to_numpy() * self.errors.persistent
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
        return np.where(self.gap[rows] > 0, p.get("error_ar", 0.0) ** self.gap[rows], 0.0)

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

    def logp(self, rows: np.ndarray, centre: np.ndarray, last: np.ndarray, p: Draw) -> np.ndarray:
        """The log density of one date's quotes."""
        carry, price = self.carry(rows, p), self.price[rows]
        log_slope = np.log(self.scale(rows, p) * np.sqrt(1 - carry**2))
        shock = (self.standardised(rows, centre, p) - carry * last) / np.sqrt(1 - carry**2)
        if self.errors.covariance == "full":
            # In the order of the buckets, as in the fit: Student-t shocks depend on it.
            order = np.argsort(self.bucket[rows], kind="stable")
            bucket, row = self.bucket[rows][order], self.row[rows][order]
            matrix = p["error_correlation"][np.ix_(bucket, bucket)] * (row[:, None] == row)
            root = np.linalg.cholesky(matrix)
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
        """Quotes from their law cut off at the discounted intrinsic value. None of them is used."""
        quotes, kind, carry = self.quotes.iloc[rows], self.errors.kind, self.carry(rows, p)
        terms = quotes[["forward", "strike", "maturity"]].to_numpy(float).T
        rest = quotes["discount"].to_numpy(), (quotes["type"] == "call").to_numpy()
        floor = pricing.black(terms[0], terms[1], 0, 0, *rest)
        if kind == "vega":
            centre, floor = implied_vols(quotes, centre), 0.0 * floor
        elif kind == "log":
            centre, floor = (np.log(np.maximum(x, 1e-300)) for x in (centre, floor))
        mean, sd = (
            centre + self.scale(rows, p) * carry * last,
            self.scale(rows, p) * np.sqrt(1 - carry**2),
        )
        # By the upper tail, which keeps its digits when the centre lies under the bound.
        df, room, uniform = (
            p.get("error_df"),
            (mean - floor) / sd,
            1 - rng.random(centre.shape[::-1]).T,
        )
        if df is None:
            shock = -special.ndtri_exp(np.log(uniform) + special.log_ndtr(room))
        else:
            shock = -special.stdtrit(df, uniform * special.stdtr(df, room))
        value = np.maximum(mean + sd * shock, floor)
        if kind == "vega":
            return pricing.black(terms[0], terms[1], terms[2], value, *rest)
        return np.exp(value) if kind == "log" else value
