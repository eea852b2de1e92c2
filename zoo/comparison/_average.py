"""Predictions averaged over models."""

import numpy as np
import pandas as pd

from zoo.backend import own_settings
from zoo.comparison._compare import (
    Fits,
    Odds,
    ahead_scores,
    bayes_factors,
    is_dependent,
    loo_scores,
    normalised,
    same_data,
)
from zoo.data import SAME_DAY, MarketData
from zoo.forecasting import PER_DRAW, prediction_table, predictive_draws


@own_settings
def average(
    fits: Fits,
    new_data: MarketData,
    weights: str | Odds = "probability",
    *,
    prior_odds: Odds | None = None,
    forwards: str = SAME_DAY,
    draws: int = 200,
    random_seed: int | None = 0,
) -> pd.DataFrame:
    """The table of `predict`, for the mixture of several models' predictive distributions.

    Parameters
    ----------
    fits, prior_odds
        As for `compare`.
    weights : {"probability", "stacking"}, mapping or sequence
        A column of `compare`, or your own. Those used are in the table's ``attrs["weights"]``.
    new_data, forwards, draws, random_seed
        As for `predict`. The draws are shared among the models by their weights.

    Examples
    --------
    >>> zoo.analysis.coverage(zoo.average(fits, new_data))  # doctest: +SKIP
    """
    named = same_data(fits)
    if not isinstance(weights, str):
        shares = normalised(weights, list(named), "weights")
    elif weights == "probability":
        shares = bayes_factors(named, prior_odds)["probability"]
    elif weights == "stacking" and any(map(is_dependent, named.values())):
        shares = ahead_scores(named)["ahead_stacking"]
    elif weights == "stacking":
        shares = loo_scores(named)["stacking"]
    else:
        raise ValueError(f'weights must be "probability", "stacking" or numbers, not {weights!r}')
    if shares.empty or shares.isna().any():
        raise ValueError(f"These fits have no {weights} weights. Pass your own.")

    rng, parts = np.random.default_rng(random_seed), []
    counts = np.diff(np.round(np.r_[0, shares.cumsum()] * draws * PER_DRAW)).astype(int)
    for name, count in zip(shares.index, counts, strict=True):
        if count:
            needed = -(-count // PER_DRAW)
            quotes, drawn = predictive_draws(named[name], new_data, forwards, needed, rng)
            parts.append(drawn[:, np.linspace(0, drawn.shape[1] - 1, count).astype(int)])
    if not parts:
        raise ValueError(f"draws must be a whole number of at least 1, not {draws!r}")
    table = prediction_table(quotes, np.concatenate(parts, axis=1))
    table.attrs["weights"] = shares.to_dict()
    return table
