"""Whether another sampler's draws are of this model's posterior.

Under any smooth density the slope of its log has a mean of zero. Draws made under another prior or
likelihood break that balance. The mean slope times the spread is about how far they lie from the
posterior, in standard deviations.
"""

import numpy as np

_BATCHES = 20
_MAX_ERRORS = 8  # standard errors, with room for thousands of dates and for heavy tails
_MAX_SHIFT = 0.2


def check_balance(points: np.ndarray, slopes: np.ndarray, names: np.ndarray) -> list[str]:
    """A caution if the slopes at the points, as (chain, draw, position), do not balance."""
    points, slopes = (x.reshape(-1, len(names)) for x in (points, slopes))
    if len(points) < 10 * _BATCHES:
        return []
    means = np.array([x.mean(axis=0) for x in np.array_split(slopes, _BATCHES)])
    mean, error = np.abs(means.mean(axis=0)), means.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
    shift = np.where(mean > _MAX_ERRORS * error, mean * points.std(axis=0), 0)
    caution = (
        f"The draws of {names[shift.argmax()]} do not look like this model's posterior. Check that "
        "they were sampled with the same priors and likelihood, or the Bayes factors are wrong."
    )
    return [caution] * bool(shift.max() > _MAX_SHIFT)
