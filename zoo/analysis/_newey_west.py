"""The standard error of a mean over dates that depend on each other."""

import numpy as np
import pandas as pd


def standard_error(series: pd.Series) -> float:
    """Newey and West's, with Andrews's bandwidth: scores of quotes persist for weeks.

    One date alone gives NaN.
    """
    x, n = (series - series.mean()).to_numpy(), len(series)
    if n < 2:
        return np.nan
    if not x.any():
        return 0.0
    covariances = np.correlate(x, x, "full")[n - 1 :] / n
    carry = np.clip(covariances[1] / covariances[0], -0.97, 0.97)
    width = max(1.1447 * (4 * n * carry**2 / (1 - carry**2) ** 2) ** (1 / 3), 1)
    weights = np.maximum(1 - np.arange(n) / min(width, n / 2), 0)
    return float(np.sqrt((2 * weights @ covariances - covariances[0]) / (n - 1)))
