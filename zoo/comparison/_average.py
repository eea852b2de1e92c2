"""Predictions averaged over models."""

from collections.abc import Mapping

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
from zoo.data import PREVIOUS, MarketData
from zoo.forecasting import PER_DRAW, prediction_table, predictive_draws
from zoo.inference import Fit


@own_settings
def average(
    fits: Fits,
    new_data: MarketData,
    weights: str | Odds | None = None,
    *,
    prior_odds: Odds | None = None,
    forwards: str = PREVIOUS,
    draws: int = 200,
    random_seed: int | None = 0,
) -> pd.DataFrame:
    """The table of `predict`, for the mixture of several models' predictive distributions.

    Parameters
    ----------
    fits, prior_odds
        As for `compare`.
    weights : {"probability", "stacking"}, mapping or sequence, optional
        A column of `compare`, or your own. The default is "probability" if every marginal
        likelihood is reliable, and otherwise "stacking". The weights are in the table's
        ``attrs["weights"]``, and their kind in ``attrs["weighted_by"]``.
    new_data, forwards, draws, random_seed
        As for `predict`. The draws are shared among the models by their weights.

    Examples
    --------
    >>> zoo.analysis.coverage(zoo.average(fits, new_data))  # doctest: +SKIP
    """
    named = same_data(fits)
    shares, kind = _weights(named, weights, prior_odds)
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
    table.attrs["weighted_by"] = kind
    return table


def _weights(
    fits: Mapping[str, Fit], weights: str | Odds | None, prior_odds: Odds | None
) -> tuple[pd.Series, str]:
    """Each fit's weight, and their kind."""
    if isinstance(weights, str) and weights not in ("probability", "stacking"):
        raise ValueError(f'weights must be "probability", "stacking" or numbers, not {weights!r}')
    kind = weights if isinstance(weights, str) or weights is None else "given"
    if prior_odds is not None and kind not in (None, "probability"):
        raise ValueError('prior_odds is for weights="probability"')
    if weights is not None and not isinstance(weights, str):
        return normalised(weights, list(fits), "weights"), "given"
    if kind != "stacking":
        table = bayes_factors(fits, prior_odds)
        if table["reliable"].all():
            return table["probability"], "probability"
        if kind or prior_odds is not None:
            name = table["reliable"].idxmin()
            raise ValueError(
                f"The marginal likelihood of {name} is not reliable, so the models have no "
                f'probabilities. {table["note"][name]} Use weights="stacking", or your own.'
            )
    is_joint = any(map(is_dependent, fits.values()))
    shares = ahead_scores(fits)["ahead_stacking"] if is_joint else loo_scores(fits)["stacking"]
    if shares.isna().any():
        raise ValueError("These fits have no stacking weights. Pass your own.")
    return shares, "stacking"
