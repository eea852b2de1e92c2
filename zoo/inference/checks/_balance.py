"""Whether another sampler's draws are of this model's posterior.

Under any smooth density, the slope g of its log has a mean of 0, and its covariance with the
variable is -1. Draws made under another prior or likelihood break that balance. The mean of g times
the spread is about how many standard deviations they lie from the posterior, and minus that
covariance is about their variance over the posterior's.
"""

import numpy as np

_BATCHES = 20
_MAX_ERRORS = 8  # standard errors, with room for thousands of dates and for heavy tails
_MAX_IMBALANCE = 0.25


def check_balance(points: np.ndarray, slopes: np.ndarray, names: np.ndarray) -> list[str]:
    """A caution if the slopes at the points, as (chain, draw, position), do not balance."""
    points, slopes = (x.reshape(-1, len(names)) for x in (points, slopes))
    if len(points) < 10 * _BATCHES:
        return []
    of_centre = _clear_mean(slopes * points.std(axis=0))
    of_spread = _clear_mean(slopes * (points - points.mean(axis=0)) + 1)
    imbalance = np.maximum(of_centre, of_spread)
    caution = (
        f"The draws of {names[imbalance.argmax()]} do not look like this model's posterior. Check "
        "that they were sampled with the same priors and likelihood."
    )
    return [caution] * bool(imbalance.max() > _MAX_IMBALANCE)


def _clear_mean(series: np.ndarray) -> np.ndarray:
    """The size of each column's mean, or 0 if chance could explain it."""
    means = np.array([x.mean(axis=0) for x in np.array_split(series, _BATCHES)])
    size, error = np.abs(means.mean(axis=0)), means.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
    return np.where(size > _MAX_ERRORS * error, size, 0.0)
