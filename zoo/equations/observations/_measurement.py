"""The distribution of quotes around their centres. Fitting, filtering and predicting all use it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from custom_ops import Accumulate, Decorrelate
from zoo.backend import Tensor
from zoo.equations._covariance import bucket_correlation, with_parts
from zoo.equations._priors import Values
from zoo.equations.observations._errors import Errors, centre_of_quotes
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
class ErrorLaw:
    """An error model on some quotes, which lie along the last axis.

    An error is standardised, then freed of what the series' last error carries over, then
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
    carry: Tensor | None = None
    """The share of its series' last error that each quote keeps."""
    correlation: Tensor | None = None
    rows: Tensor | None = None

    @classmethod
    def independent(cls, kind: str, centre: Tensor, vega: Tensor, scale: Tensor) -> "ErrorLaw":
        """Independent normal errors of a kind."""
        if kind == "log":
            return cls(True, pt.log(centre), scale)
        return cls(False, centre, scale, None if kind == "price" else vega)

    @classmethod
    def of(
        cls, errors: Errors, centre: Tensor, vega: Tensor, places: Places, p: Values
    ) -> "ErrorLaw":
        """The law that `errors` chooses, at the parameters p."""
        is_full = errors.covariance == "full"
        scale = p.error_scale if errors.covariance == "common" else p.error_scale[places.bucket]
        return replace(
            cls.independent(errors.kind, centre, vega, scale),
            df=p.error_df if errors.student_t else None,
            carry=_carry(p.error_ar, places.gap) if errors.persistent else None,
            correlation=bucket_correlation(p.error_partial, places.buckets) if is_full else None,
            rows=places.rows if is_full else None,
        )

    def shock_law(self, size: Tensor | None = None) -> Tensor:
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
        if self.carry is not None:
            rest = 1 - self.carry**2
            shock = (shock - self.carry * last(shock)) / pt.sqrt(rest)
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
        density = pm.logp(self.shock_law(), shock) - log_slope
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


def _carry(each_step: Tensor, gap: Tensor) -> Tensor:
    # The real part of the power, since a gap between new dates may be a fraction of a step.
    flips = each_step < 0
    size = pt.switch(flips, -each_step, each_step) ** pt.switch(gap > 0, gap, 1)
    return pt.switch(gap > 0, size * pt.switch(flips, pt.cos(np.pi * gap), 1.0), 0.0)


# An error model on a whole panel, as a random variable.


class MeasurementErrors:
    """Making one adds to the current model the quotes' places, if the error model needs them."""

    def __init__(self, errors: Errors, panel: pd.DataFrame) -> None:
        self.errors, self.buckets = errors, tuple(panel["bucket"].cat.categories)
        self.date, bucket = panel["date"].to_numpy(), panel["bucket"].cat.codes.to_numpy()
        self.bucket, self.group = bucket, bucket * (errors.covariance != "common")
        rows = row_layout(panel["row"].to_numpy(), bucket)
        layout = np.array([*rows, bucket, panel["previous"], panel["gap"]])
        is_used = errors.persistent or errors.covariance != "common"
        table = pm.Data("quote_panel", layout) if is_used else pt.constant(layout[:, :0])
        self.previous = table[4].astype("int64")
        self.places = Places(len(self.buckets), table[3], table[5], table[:3].astype("int64"))

    def _law(self, price: Tensor, vega: Tensor, p: Values) -> ErrorLaw:
        centre = centre_of_quotes(self.errors, price, p)
        return ErrorLaw.of(self.errors, centre, vega, self.places, with_parts(p, len(self.buckets)))

    def observe(
        self, quoted: Tensor, contracts: Tensor, price: Tensor, vega: Tensor, p: Values, dim: str
    ) -> Tensor:
        """Add the quotes to the current model."""
        law = self._law(price, vega, p)
        in_logs = law.in_logs
        tensors = {name: x for name, x in vars(law).items() if isinstance(x, TensorVariable)}
        if self.errors.persistent:
            tensors["previous"] = self.previous
        names = list(tensors)

        def unpack(inputs: Sequence[Tensor]) -> tuple[ErrorLaw, Any]:
            given = dict(zip(names, inputs, strict=False))
            previous = given.pop("previous", None)
            return ErrorLaw(in_logs, **given), previous

        def draw(contracts: Tensor, *inputs: Tensor) -> Tensor:
            law, previous = unpack(inputs)
            error = law.correlated(law.shock_law(law.location.shape))
            if law.carry is not None:
                error = Accumulate()(error * pt.sqrt(1 - law.carry**2), law.carry, previous)
            return law.quotes_at(error, contracts)

        def logp(value: Tensor, _: Tensor, *inputs: Tensor) -> Tensor:
            law, previous = unpack(inputs)
            if names == ["location", "scale"]:
                # Saved studies know a user's model by its density's graph, the size included.
                plain = pm.LogNormal if in_logs else pm.Normal
                return pm.logp(plain.dist(law.location, law.scale, size=(inputs[-1],)), value)
            return law.logp(value, lambda errors: errors[previous])

        return pm.CustomDist(
            "quotes",
            contracts,
            *tensors.values(),
            pm.modelcontext(None).dim_lengths[dim],
            dist=draw,
            logp=logp,
            class_name="PricingErrors",
            observed=quoted,
            dims=dim,
        )

    def shocks(
        self, quoted: Tensor, price: Tensor, vega: Tensor, p: Values
    ) -> tuple[Tensor, float]:
        """Shocks scaled so that ``-shock^2 / 2`` is the log likelihood, up to its constant."""
        shock = self._law(price, vega, p).shocks(quoted, lambda errors: errors[self.previous])[0]
        if self.errors.student_t:
            shock = pt.sign(shock) * pt.sqrt((p.error_df + 1) * pt.log1p(shock**2 / p.error_df))
        return shock, 1.0
