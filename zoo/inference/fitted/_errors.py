"""A fit's `ErrorLaw` as NumPy functions, on any quotes."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from custom_ops.kernels.paths import accumulate
from zoo.backend import batched
from zoo.equations import Values
from zoo.equations.observations import (
    PRICE_FLOOR,
    ErrorLaw,
    Places,
    Quotes,
    buckets_of,
    error_parameters,
    row_layout,
    vega_tangent,
)
from zoo.inference._record import Fit

type Draw = Mapping[str, np.ndarray]
type Rows = np.ndarray | slice

_EVERY = slice(None)
_NO_LAYOUT = np.zeros((3, 0), np.int64)


class FittedErrors:
    """For many draws p at once. Arrays have the axes (draw, particle, row), or broadcast so.

    `rows` are positions among the quotes, and a `centre` is the model's.

    Parameters
    ----------
    bucket, row, gap
        Each quote's bucket among the fit's, its row of the panel, and its gap as in `Places`.
    previous
        Each quote's last one in its series.
    """

    def __init__(
        self,
        fit: Fit,
        quotes: pd.DataFrame,
        bucket: np.ndarray,
        row: np.ndarray,
        gap: np.ndarray,
        previous: np.ndarray,
    ) -> None:
        self.errors, self.quotes = fit.errors, quotes
        self.bucket, self.row = bucket, row
        self.gap, self.previous = gap, previous
        self.price, self.vega = quotes["price"].to_numpy(), vega_tangent(quotes)
        buckets = buckets_of(fit.errors, fit.data)
        records = error_parameters(fit.errors, fit.data.prices.iloc[0], buckets)
        records = [x for x in records if x.name in Quotes.scales]
        p = Values(**{x.name: pt.dvector() if x.labels else pt.dscalar() for x in records})
        places = Places(len(buckets), pt.lvector(), pt.dvector(), pt.lmatrix())
        centre, given, vega, price = pt.dmatrix(), pt.dmatrix(), pt.dmatrix(), pt.dvector()
        inputs = [*vars(p).values(), centre, given]
        shared = [price, vega, places.bucket, places.gap, places.rows]
        law = ErrorLaw.of(fit.errors, centre, vega, places, p)
        graphs = {
            "standardised": law.standardised(price)[0],
            "logp": law.logp(price, lambda _: given).sum(axis=1),
            "decorrelated": law.decorrelated(given)[0],
            "correlated": law.correlated(given),
            "scale": (law.scale + 0 * price)[None],
            "carry": (0 * price if law.carry is None else law.carry)[None],
        }
        self._names = list(vars(p))
        self._function = cache(lambda name: batched(inputs, [graphs[name]], shared))

    @classmethod
    def of_panel(cls, fit: Fit, panel: pd.DataFrame) -> "FittedErrors":
        """On the fit's own quotes, from their `panel_of`."""
        bucket, gap = panel["bucket"].cat.codes.to_numpy(), panel["gap"].to_numpy(float)
        row, previous = panel["row"].to_numpy(), panel["previous"].to_numpy()
        return cls(fit, fit.data.quotes, bucket, row, gap, previous)

    def _call(
        self, name: str, rows: Rows, p: Draw, centre: Any = 1.0, given: Any = 0.0
    ) -> np.ndarray:
        price, bucket = self.price[rows], self.bucket[rows]
        if self.errors.kind == "log":
            centre = np.maximum(centre, PRICE_FLOOR * price)
        shape = np.broadcast_shapes(np.shape(centre), np.shape(given), (1, 1, len(price)))
        shape = (len(p["error_scale"]), *shape[1:])
        # What a function does not use stays small.
        centre, given = (
            np.broadcast_to(x, shape if np.ndim(x) else (shape[0], 1, 1)) for x in (centre, given)
        )
        layout = _NO_LAYOUT
        if self.errors.covariance == "full":
            layout = row_layout(self.row[rows], bucket)
        quotes = price, self.vega[:, rows], bucket, self.gap[rows], layout
        return self._function(name)(*(p[x] for x in self._names), centre, given, *quotes)[0]

    def scale(self, rows: Rows, p: Draw) -> np.ndarray:
        return self._call("scale", rows, p)

    def carry(self, rows: Rows, p: Draw) -> np.ndarray:
        """The share of its series' last error that each quote keeps."""
        return self._call("carry", rows, p)

    def standardised(self, rows: Rows, centre: np.ndarray, p: Draw) -> np.ndarray:
        return self._call("standardised", rows, p, centre)

    def correlated(self, rows: Rows, shocks: np.ndarray, p: Draw) -> np.ndarray:
        return self._call("correlated", rows, p, given=shocks)

    def logp(self, rows: Rows, centre: np.ndarray, last: np.ndarray | float, p: Draw) -> np.ndarray:
        """The log density of one date's quotes, given the standardised errors that they follow."""
        return self._call("logp", rows, p, centre, last)

    def shocks(self, errors: np.ndarray, p: Draw) -> np.ndarray:
        """The independent shocks behind all the standardised errors, as (draw, quote)."""
        carry = self.carry(_EVERY, p)[:, 0]
        fresh = (errors - carry * errors[:, self.previous]) / np.sqrt(1 - carry**2)
        return self._call("decorrelated", _EVERY, p, given=fresh[:, None])[:, 0]

    def simulated(self, p: Draw, rng: np.random.Generator) -> np.ndarray:
        """Standardised errors of all the quotes, drawn from their law."""
        carry = self.carry(_EVERY, p)
        if self.errors.student_t:
            shocks = rng.standard_t(p["error_df"][:, None, None], carry.shape)
        else:
            shocks = rng.normal(size=carry.shape)
        fresh = self.correlated(_EVERY, shocks, p) * np.sqrt(1 - carry**2)
        if not self.errors.persistent:
            return fresh[:, 0]
        pairs = zip(fresh[:, 0], carry[:, 0], strict=True)
        return np.array(
            [accumulate(x, np.array(kept), np.array(self.previous)) for x, kept in pairs]
        )
