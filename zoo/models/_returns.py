"""The returns as the models see them."""

import numpy as np
import pandas as pd

from zoo.data import MarketData
from zoo.models._priors import Parameter, Prior

RETURN_DF = Parameter(
    "return_df", "returns' degrees of freedom", (2.0, np.inf), Prior("Gamma", alpha=2, beta=0.1)
)
_STALE_RUN = 3


def informative(data: MarketData) -> pd.Series:
    """Which returns say something about the variance.

    Three or more exact zeros in a row are a stale price. They would be explained by a variance of
    zero, at which the likelihood is unbounded. They count as missing, with the return that ends
    them, since that may hold the move of the whole run.
    """
    zero = data.returns == 0
    stale = zero & (zero.groupby((~zero).cumsum()).transform("sum") >= _STALE_RUN)
    return ~(stale | stale.shift(fill_value=False))
