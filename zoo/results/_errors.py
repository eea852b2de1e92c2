"""A fit's pricing errors as NumPy functions, on its own quotes and later ones."""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from custom_ops.kernels.paths import accumulate
from custom_ops.kernels.surface import (
    SPREAD,
    ahead,
    distances,
    errors_from,
    final_state,
    follow,
    least_shocks,
    unsettled,
)
from zoo.backend import batched, interpreted
from zoo.equations import Values
from zoo.equations.observations import (
    PRICE_FLOOR,
    ErrorLaw,
    Places,
    Quotes,
    SurfaceLayout,
    buckets_of,
    date_logp,
    error_parameters,
    history_of,
    in_vegas,
    layout_of,
    row_layout,
    shapes_of,
    surface_shocks,
    surface_values,
    vega_tangent,
)
from zoo.results._prices import with_vega_errors
from zoo.results._record import Fit

# A fit's `ErrorLaw` as NumPy functions, on any quotes.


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


# A fit's surface errors as NumPy functions, on its own quotes and later ones.


class FittedSurface:
    """Like `FittedErrors`. `rows` are one date's, and `states` what earlier dates leave to it.

    A state is the kernels', followed by the squared distance of the last date's errors.
    """

    def __init__(self, quotes: pd.DataFrame, layout: SurfaceLayout) -> None:
        self.quotes, self.layout, self._date = quotes, layout, layout.date_of_quotes

    @cached_property
    def _standardised(self) -> Any:
        centre, vega, price = pt.dtensor3(), pt.dmatrix(), pt.dvector()
        function = interpreted([centre, vega, price], in_vegas(centre, vega).standardised(price))
        vegas, prices = vega_tangent(self.quotes), self.quotes["price"].to_numpy()
        return lambda rows, centres: function(centres, vegas[:, rows], prices[rows])

    @cached_property
    def _date_logp(self) -> Any:
        square, log_size, count, df = pt.dmatrix(), pt.dmatrix(), pt.dscalar(), pt.dvector()
        density = date_logp(square, log_size, count, df[:, None])
        return interpreted([square, log_size, count, df], [density])

    @staticmethod
    def values(p: Draw) -> np.ndarray:
        """The kernels' parameters, with a row for each draw."""
        return np.column_stack(surface_values(p)).astype(float)

    @classmethod
    def lasting_scales(cls, fit: Fit, options: pd.DataFrame, p: Draw) -> np.ndarray:
        """As (draw, option): the scale of an error of which no earlier date says anything."""
        at = fit.data.quotes["date"].unique().searchsorted(options["date"])
        vol, scale, _ = (each[at] for each in history_of(fit.data, fit.steps, fit.data))
        shapes, values = shapes_of(options, vol), cls.values(p)
        loadings = np.c_[shapes, np.ones(len(vol)), shapes[:, 0]]
        smooth = values[:, : loadings.shape[1]] ** 2 @ loadings.T**2
        spread = np.median(layout_of(fit.data, fit.steps).quotes[:, SPREAD])
        noise = np.hypot(p["error_scale"], p.get("error_spread", 0.0) * spread)
        return scale * np.sqrt(smooth + noise[:, None] ** 2)

    def standardised(self, rows: Rows, centre: np.ndarray, p: Draw) -> np.ndarray:
        """The errors, in vegas."""
        return np.ascontiguousarray(self._standardised(rows, centre)[0])

    def shocks(self, errors: np.ndarray, p: Draw) -> np.ndarray:
        """The noise that is left in all the errors, over its scale, as (draw, quote)."""
        pairs = zip(errors, self.values(p), strict=True)
        return np.array([least_shocks(*pair, *self.layout)[: len(self._date)] for pair in pairs])

    def simulated(self, p: Draw, rng: np.random.Generator) -> np.ndarray:
        """Errors of all the quotes, drawn from their law."""
        pairs = zip(p["error_df"], self.values(p), strict=True)
        return np.array(
            [errors_from(surface_shocks(self.layout, df, rng), x, *self.layout) for df, x in pairs]
        )

    def states_after(self, centre: np.ndarray, p: Draw) -> np.ndarray:
        """For each draw, from its centres of all the quotes up to the end of some date."""
        count, (quotes, chains, dates) = centre.shape[1], self.layout
        errors = self.standardised(slice(count), centre[:, None], p)[:, 0]
        dates = dates[: self._date[count - 1] + 1 if count else 0]
        states = []
        for pair in zip(errors, self.values(p), strict=True):
            square = distances(*pair, quotes[:count], chains, dates)[0][-1] if count else 0.0
            states.append(np.r_[final_state(*pair, quotes, chains, dates), square])
        return np.array(states)

    @staticmethod
    def with_a_spare_slot(states: np.ndarray) -> np.ndarray:
        """For an expiry that has had no quote."""
        return np.insert(states, [-1, -1], 0.0, axis=-1)

    def follow(
        self, rows: np.ndarray, centre: np.ndarray, states: np.ndarray, p: Draw
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states after the date, and its log density."""
        errors, log_slopes = self._standardised(rows, centre)
        states = np.broadcast_to(states, (*centre.shape[:2], states.shape[2])).copy()
        arguments = self.values(p), *self.layout, self._date[rows[0]]
        squares, log_sizes = follow(np.ascontiguousarray(errors), states, *arguments)
        states[:, :, -1] = squares
        density = self._date_logp(squares, log_sizes, len(rows), p["error_df"])[0]
        density -= log_slopes.sum(axis=2)
        return states, np.where(np.isnan(density), -np.inf, density)

    def logp(self, rows: np.ndarray, centre: np.ndarray, states: Any, p: Draw) -> np.ndarray:
        return self.follow(rows, centre, states, p)[1]

    def predictive(
        self, rows: np.ndarray, states: np.ndarray, p: Draw, is_same_date: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre, scale and degrees of freedom of each error's Student-t law.

        With `is_same_date`, the rows are more options on the date before them in the layout.
        """
        date, df = self._date[rows[0]], p["error_df"][:, None, None]
        arguments = self.values(p), *self.layout, date
        mean, scale = ahead(np.ascontiguousarray(states), *arguments)
        if is_same_date:
            scale = np.hypot(scale, unsettled(*arguments)[:, None])
            # That date's quotes also show how large its errors are.
            count = np.sum(self._date == date - 1)
            scale *= np.sqrt((df + states[:, :, -1:]) / (df + count))
            df = df + count
        return mean, scale, df

    def draw(
        self,
        rows: np.ndarray,
        centre: np.ndarray,
        states: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Quotes, each from its own law. None is looked at."""
        mean, scale, df = self.predictive(rows, states, p)
        errors = mean + scale * rng.standard_t(df, mean.shape)
        return with_vega_errors(self.quotes.iloc[rows], centre, errors)
