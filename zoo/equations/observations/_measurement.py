"""The distribution of quotes around their centres. Fitting, filtering and predicting all use it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_ops import Decorrelate
from zoo.backend import Tensor
from zoo.equations.observations._observation import price_with_vega_errors


class Places(NamedTuple):
    """Where some quotes stand in a panel."""

    buckets: int
    bucket: Tensor
    gap: Tensor
    """The steps since the last quote of each one's series, or 0 if there was none."""
    rows: Tensor
    """The result of `row_layout`."""


@dataclass(frozen=True)
class ErrorDistribution:
    """An error model on some quotes, which lie along the last axis.

    An error is standardised, then freed of what the series' last error explains, then
    decorrelated from the other buckets of its row. What is left is an independent shock.

    A quote's vega is that at its own implied volatility, so it moves with the quote. It is given
    as its tangent in the price, ``vega[0] + vega[1] price``. To leave that slope out of the density
    would reward errors in the direction where vega grows, and persistent errors then run away.
    """

    in_logs: bool
    location: Tensor
    """The centre, or its log."""
    scale: Tensor
    vega: Tensor | None = None
    df: Tensor | None = None
    persistence: Tensor | None = None
    """The share of its series' last error that each quote keeps."""
    correlation: Tensor | None = None
    rows: Tensor | None = None

    def shock_distribution(self, size: Tensor | None = None) -> Tensor:
        """The distribution of the independent shocks."""
        return (
            pm.Normal.dist(size=size) if self.df is None else pm.StudentT.dist(self.df, size=size)
        )

    def standardised(self, quoted: Tensor) -> tuple[Tensor, Tensor]:
        """The errors in units of their scale, and the log of each quote's derivative in its own."""
        log_slope = pt.log(self.scale)
        if self.in_logs:
            quoted = pt.log(quoted)
            log_slope += quoted
        error = (quoted - self.location) / self.scale
        if self.vega is not None:
            own, at_centre = (self.vega[0] + self.vega[1] * at for at in (quoted, self.location))
            error /= own
            log_slope += pt.log(own**2 / pt.abs(at_centre))
        return error, log_slope

    def quotes_at(self, error: Tensor, contracts: Tensor) -> Tensor:
        """The quotes that have these standardised errors, none under its intrinsic value.

        An error in price or in log price can lead under that value, and then gives the value
        itself. Above it the quotes have the density of `logp`. The tangent of the vega holds only
        at an observed quote, so a new one is solved for from `Quotes.contract_terms`.
        """
        error = error * self.scale
        if self.vega is not None:
            quoted = price_with_vega_errors(contracts, self.location, error)
        else:
            quoted = pt.exp(self.location + error) if self.in_logs else self.location + error
        return pt.maximum(quoted, contracts[-1])

    def shocks(self, quoted: Tensor, last: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Like `standardised`, for the shocks. `last` maps the errors to those that they follow."""
        shock, log_slope = self.standardised(quoted)
        if self.persistence is not None:
            rest = 1 - self.persistence**2
            shock = (shock - self.persistence * last(shock)) / pt.sqrt(rest)
            log_slope += pt.log(rest) / 2
        if self.correlation is not None:
            shock, log_sd = self.decorrelated(shock)
            log_slope += log_sd
        return shock, log_slope

    def decorrelated(self, shock: Tensor) -> list[Tensor]:
        """The inverse of `correlated`, and the log of each shock's conditional deviation."""
        if self.correlation is None:
            return [shock, pt.zeros_like(shock)]
        return self._by_row(Decorrelate(), shock)

    def correlated(self, shock: Tensor) -> Tensor:
        """Independent shocks, given the correlation of their rows."""
        if self.correlation is None:
            return shock
        return self._by_row(Decorrelate(inverse=True), shock)[0]

    def logp(self, quoted: Tensor, last: Callable[[Tensor], Tensor]) -> Tensor:
        """The log density of each quote, given those before it."""
        shock, log_slope = self.shocks(quoted, last)
        density = pm.logp(self.shock_distribution(), shock) - log_slope
        return pt.switch(pt.isnan(density), -np.inf, density)

    def _by_row(self, op: Any, x: Tensor) -> list[Tensor]:
        """The Op's results. Several sets of the quotes count as one long panel."""
        if x.ndim == 1:
            return op(x, self.correlation, self.rows)
        rows = pt.as_tensor(self.rows)
        strides = pt.stack([x.shape[1], rows[1].max() + 1, 0])
        tiled = rows[:, None, :] + (strides[:, None] * pt.arange(x.shape[0]))[:, :, None]
        results = op(x.ravel(), self.correlation, tiled.reshape((3, -1)))
        return [result.reshape(x.shape) for result in results]


def row_layout(row: np.ndarray, bucket: np.ndarray) -> np.ndarray:
    """The layout that `Decorrelate` takes, from each quote's row and bucket.

    Rows with the same buckets stand together, so that they share a factor.
    """
    pattern = np.bincount(row, 2.0 ** (bucket % 52))
    order = np.lexsort((bucket, row, pattern[row]))
    return np.array([order, row[order], bucket[order]], dtype=np.int64)


def persistence_over(each_step: Tensor, gap: Tensor) -> Tensor:
    """The AR(1) coefficient over a gap of so many steps, or 0 for no gap."""
    # The real part of the power, since a gap between new dates may be a fraction of a step.
    flips = each_step < 0
    size = pt.switch(flips, -each_step, each_step) ** pt.switch(gap > 0, gap, 1)
    return pt.switch(gap > 0, size * pt.switch(flips, pt.cos(np.pi * gap), 1.0), 0.0)
