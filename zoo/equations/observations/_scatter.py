"""An error model on a whole panel, as a random variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from custom_ops import Accumulate
from zoo.backend import Tensor
from zoo.equations._covariance import with_parts
from zoo.equations._values import Values
from zoo.equations.observations._error_law import ErrorLaw, Places, row_layout
from zoo.equations.observations._errors import Errors, centre_of_quotes


class Scatter:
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
