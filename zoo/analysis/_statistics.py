"""Intervals, their coverage, and the standard errors of means over dates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg

# Posterior intervals, and the blocks in which large tables of draws are worked through.


_BLOCK_VALUES = 1_000_000  # implied volatilities take about 140 bytes each to find


def column_blocks(count: int, draws: int) -> Iterator[slice]:
    """Runs of `count` options or dates, each short enough to hold with all its draws."""
    size = max(_BLOCK_VALUES // draws, 1)
    return (slice(start, start + size) for start in range(0, count, size))


def band(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """The median and the central interval of probability `prob`, over the first axis."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}")
    levels, columns = [(1 - prob) / 2, 0.5, (1 + prob) / 2], np.reshape(draws, (len(draws), -1))
    found = np.empty((len(levels), columns.shape[1]))
    for block in column_blocks(columns.shape[1], len(draws)):
        found[:, block] = np.quantile(columns[:, block], levels, axis=0)
    quantiles = found.reshape(len(levels), *np.shape(draws)[1:])
    return dict(zip(("lower", "median", "upper"), quantiles, strict=True))


# The standard error of a mean over dates that depend on each other.


def standard_error(series: pd.Series) -> float:
    """Newey and West's, with Andrews's bandwidth: scores of quotes persist for weeks.

    One date alone gives NaN.
    """
    x, n = (series - series.mean()).to_numpy(), len(series)
    if n < 2:
        return np.nan
    if not x.any():
        return 0.0
    ar1 = np.clip(x[1:] @ x[:-1] / (x @ x), -0.97, 0.97)
    width = max(1.1447 * (4 * n * ar1**2 / (1 - ar1**2) ** 2) ** (1 / 3), 1)
    return float(np.sqrt(newey_west(x, min(width, n / 2)) / (n * (n - 1))))


def newey_west(scores: np.ndarray, width: float) -> np.ndarray:
    """The covariance of the sum of the rows, under Bartlett's kernel, which ends at lag `width`."""
    weights = np.maximum(1 - np.arange(len(scores)) / width, 0)
    return scores.T @ linalg.matmul_toeplitz(weights, scores)


# How far quotes lie from their predictions, and how often inside the intervals.


COVERAGE_LEVELS = (50, 95)
"""Of the intervals in a table of predictions, in percent."""


def coverage(prediction: pd.DataFrame) -> pd.Series:
    """The shares of quotes inside their 50% and 95% fit and predictive intervals.

    This is Table 3 of Forbes et al., for a table from `zoo.predict` or `zoo.average`. Only the
    predictive shares should be near their levels, since the fit intervals leave out the errors.

    Examples
    --------
    >>> zoo.analysis.coverage(zoo.predict(idata, new_data))["predictive 95%"]  # doctest: +SKIP
    """
    if not isinstance(prediction, pd.DataFrame) or "fit_lower50" not in prediction:
        raise ValueError("coverage needs a table from zoo.predict or zoo.average")
    shares = {
        f"{kind} {level}%": prediction["price"]
        .between(prediction[f"{prefix}lower{level}"], prediction[f"{prefix}upper{level}"])
        .mean()
        for kind, prefix in {"fit": "fit_", "predictive": ""}.items()
        for level in COVERAGE_LEVELS
    }
    return pd.Series(shares, name="coverage")


def prediction_errors(prediction: pd.DataFrame) -> pd.Series:
    """Each quote's implied volatility less its predicted median."""
    return (prediction["implied_vol"] - prediction["vol_median"]).rename("error")
