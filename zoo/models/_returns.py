"""The returns as the models see them."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from zoo.data import MarketData
from zoo.models._evaluate import Tensor
from zoo.models._priors import Parameter, Prior

RETURN_DF = Parameter(
    "return_df", "returns' degrees of freedom", (2.0, np.inf), Prior("Gamma", alpha=2, beta=0.1)
)
_STALE_RUN = 3


def informative(data: MarketData, *, causal: bool = False) -> pd.Series:
    """Which returns say something about the variance.

    Three or more exact zeros in a row are a stale price. They would be explained by a variance of
    zero, at which the likelihood is unbounded. They count as missing, with the return that ends
    them, since that may hold the move of the whole run. If `causal`, a run counts only from
    its third zero, so that no date depends on a later one.
    """
    zero = data.returns == 0
    run = zero.groupby((~zero).cumsum()).transform("cumsum" if causal else "sum")
    stale = zero & (run >= _STALE_RUN)
    return ~(stale | stale.shift(fill_value=False))


# Student-t returns keep their leverage through a Gaussian copula. The map between a t variable and
# its normal score is Hill's (1970) expansion, which has plain derivatives, also in the degrees of
# freedom. The density uses the map's own slope, so it is normalised exactly.


def _stretch(square: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """Hill's factor g(w^2), where the score is w g; and the score's derivative in w."""
    b, y = 48 * (df - 0.5) ** 2, square
    top, bottom = ((0.4 * y + 3.3) * y + 24) * y + 85.5, b + 0.8 * y * y + 100
    factor = 1 + (y + 3 - top / bottom) / b
    slope = 1 - ((1.2 * y + 6.6) * y + 24 - 1.6 * y * top / bottom) / bottom
    return factor, factor + 2 * y * slope / b


def normal_score(shock: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """The normal quantile at the rank of a Student-t shock of variance 1, and its derivative."""
    x = shock**2 / (df - 2) + 1e-14
    gain = pt.sqrt((df - 0.5) / (df - 2) * pt.log1p(x) / x)
    factor, slope = _stretch((gain * shock) ** 2, df)
    return gain * shock * factor, slope * (df - 0.5) / ((df - 2) * (1 + x) * gain)


def student_t_shock(score: Tensor, df: Tensor) -> Tensor:
    """The inverse of `normal_score`."""
    w = score
    for _ in range(4):
        factor, slope = _stretch(w**2, df)
        w -= (w * factor - score) / slope
    return pt.sign(w) * pt.sqrt((df - 2) * pt.expm1(w**2 / (df - 0.5)))
