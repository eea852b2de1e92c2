"""Which returns count as observed."""

import pandas as pd

from zoo.data import MarketData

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
