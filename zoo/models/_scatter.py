"""The distribution of the quotes around the model's prices."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from custom_ops.panel import Accumulate, Decorrelate
from zoo.models._errors import Errors, centre_of_quotes
from zoo.models._evaluate import Tensor
from zoo.models._priors import Values


class Scatter:
    """An error model on one panel. Making one adds to the current model what data it needs.

    An error is standardised, then freed of what the series' last error carries over, then
    decorrelated from the other buckets of its row. What is left is an independent shock.

    A quote's vega is that at its own implied volatility, so it moves with the quote. It is given
    as its tangent in the price, ``vega[0] + vega[1] price``. To leave that slope out of the density
    would reward errors in the direction where vega grows, and persistent errors then run away.

    The rows of `layout` are the three that `Decorrelate` takes, then each quote's bucket, previous
    quote and gap.
    """

    def __init__(self, errors: Errors, panel: pd.DataFrame) -> None:
        self.errors, self.size = errors, len(panel["bucket"].cat.categories)
        self.dependent = errors.persistent or errors.covariance == "full"
        if self.dependent or errors.covariance != "common":
            bucket = panel["bucket"].cat.codes.to_numpy()
            order = np.lexsort((bucket, panel["row"]))
            rows = [order, panel["row"].to_numpy()[order], bucket[order]]
            self.layout = pm.Data(
                "quote_panel", np.array([*rows, bucket, panel["previous"], panel["gap"]])
            )

    def correlation(self, p: Values) -> Tensor:
        """The buckets' correlation matrix, from the partial correlations of a C-vine."""
        column, row = np.triu_indices(self.size, 1)
        partial = pt.zeros((self.size, self.size))[row, column].set(p.error_partial)
        log_rest = pt.log1p(-(partial**2)) / 2
        factor = (partial + np.eye(self.size)) * pt.exp(pt.cumsum(log_rest, axis=1) - log_rest)
        return factor @ factor.T

    def _arguments(self, price: Tensor, vega: Tensor, p: Values) -> dict[str, Tensor]:
        errors, scale = self.errors, p.error_scale
        if errors.covariance != "common":
            scale = scale[self.layout[3]]
        location = pt.log(price) if errors.kind == "log" else centre_of_quotes(errors, price, p)
        found = {"location": location, "scale": scale}
        if errors.kind == "vega":
            found["vega"] = vega
        if errors.student_t:
            found["df"] = p.error_df
        if self.dependent:
            found["layout"] = self.layout.astype("int64")
        if errors.persistent:
            found["carry"] = pt.switch(
                self.layout[5] > 0, p.error_ar ** pt.maximum(self.layout[5], 1), 0.0
            )
        if errors.covariance == "full":
            found["correlation"] = self.correlation(p)
        return found

    def _standardise(self, quoted: Tensor, x: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The independent shocks, and the log of each quote's derivative in its own."""
        log_slope = pt.log(x["scale"])
        if self.errors.kind == "log":
            quoted = pt.log(quoted)
            log_slope += quoted
        shock = (quoted - x["location"]) / x["scale"]
        if "vega" in x:
            own, at_centre = (x["vega"][0] + x["vega"][1] * at for at in (quoted, x["location"]))
            shock /= own
            log_slope += pt.log(own**2 / pt.abs(at_centre))
        if "carry" in x:
            rest = 1 - x["carry"] ** 2
            shock = (shock - x["carry"] * shock[x["layout"][4]]) / pt.sqrt(rest)
            log_slope += pt.log(rest) / 2
        if "correlation" in x:
            shock, log_sd = Decorrelate()(shock, x["correlation"], x["layout"][:3])
            log_slope += log_sd
        return shock, log_slope

    def observe(self, quoted: Tensor, price: Tensor, vega: Tensor, p: Values) -> None:
        """Add the quotes to the current model."""
        x, is_log = self._arguments(price, vega, p), self.errors.kind == "log"
        common: dict[str, Any] = {"observed": quoted, "dims": "quote"}
        if x.keys() == {"location", "scale"}:
            (pm.LogNormal if is_log else pm.Normal)("quotes", x["location"], x["scale"], **common)
            return

        def law(given: dict[str, Tensor], size: Tensor | None = None) -> Tensor:
            if "df" in given:
                return pm.StudentT.dist(given["df"], size=size)
            return pm.Normal.dist(size=size)

        def draw(*inputs: Tensor) -> Tensor:
            given = dict(zip(x, inputs[:-1], strict=True))
            error = law(given, given["location"].shape)
            if "correlation" in given:
                correlate = Decorrelate(inverse=True)
                error = correlate(error, given["correlation"], given["layout"][:3])[0]
            if "carry" in given:
                carry, previous = given["carry"], given["layout"][4]
                error = Accumulate()(error * pt.sqrt(1 - carry**2), carry, previous)
            error *= given["scale"]
            if "vega" in given:
                level, slope = given["vega"][0], given["vega"][1]
                error *= (level + slope * given["location"]) / (1 - slope * error)
            value = given["location"] + error
            return pt.exp(value) if is_log else value

        def logp(value: Tensor, *inputs: Tensor) -> Tensor:
            given = dict(zip(x, inputs, strict=True))
            shock, log_slope = self._standardise(value, given)
            density = pm.logp(law(given), shock) - log_slope
            return pt.switch(pt.isnan(density), -np.inf, density)

        pm.CustomDist(
            "quotes", *x.values(), dist=draw, logp=logp, class_name="PricingErrors", **common
        )

    def shocks(self, quoted: Tensor, price: Tensor, vega: Tensor, p: Values) -> Tensor:
        """Shocks scaled so that ``-shock^2 / 2`` is the log likelihood, up to its constant."""
        shock = self._standardise(quoted, self._arguments(price, vega, p))[0]
        if self.errors.student_t:
            return pt.sign(shock) * pt.sqrt((p.error_df + 1) * pt.log1p(shock**2 / p.error_df))
        return shock
