"""Scoring each date from those before it, where errors are too dependent to leave one out."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from zoo.data import PREVIOUS, SAME_DAY
from zoo.forecasting import Filter
from zoo.inference import Fit

_DRAWS = 100


def date_scores(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """The log predictive density of each date's data, with a column for each fit."""
    return pd.DataFrame({name: _scores(fit) for name, fit in fits.items()})


def _scores(fit: Fit) -> np.ndarray:
    """The filter takes the variance, the errors and the basis from the dates before alone.

    The parameters have seen every date. Importance weights take each date's own term out of their
    posterior, and are truncated. That term is on the date's own forwards, as in the fit.
    """
    rng = np.random.default_rng(0)
    scores, again = (_at_each_draw(Filter.within(fit, 1, x), rng) for x in (PREVIOUS, SAME_DAY))
    weights = np.minimum(special.softmax(-again, axis=1), 1 / np.sqrt(scores.shape[1]))
    return special.logsumexp(scores, 1, weights / weights.sum(axis=1, keepdims=True))


def _at_each_draw(tracker: Filter, rng: np.random.Generator) -> np.ndarray:
    """The scores as (date, draw)."""
    batches = [
        [np.where(np.isnan(day.joint_score), day.return_score, day.joint_score) for day in days]
        for days in (
            tracker.run(p, rng.spawn(1)[0], with_scores=True) for p in tracker.batches(_DRAWS)
        )
    ]
    return np.concatenate(batches, axis=1)
