"""Correcting draws made with stand-in prices, by their weights under the true ones.

That cannot restore a region that the chains never reached, so uneven weights are refused.
"""

import arviz_stats.base
import numpy as np

from zoo.inference.engine._compile import CompiledModel
from zoo.inference.engine._nuts import Run

MAX_SPREAD = 0.7
"""Of weights whose mean is 1. At this, two thirds of independent draws would stay effective."""

_LARGE_WEIGHT = 5  # under this, the shape of the weights' tail does not matter
_MAX_PARETO_K = 0.5  # beyond which their variance is infinite


def resampled(true: CompiledModel, run: Run, rng: np.random.Generator, cores: int) -> Run | None:
    """Price every draw, and repeat or drop it by its weight. None if the weights are uneven.

    The run's records are overwritten. Its statistics stay those of the steps that NUTS took,
    so that no divergence is dropped.
    """
    logp = true.at_each(run.points, cores, run.records)[0]
    kept = kept_draws(logp - run.statistics["lp"].to_numpy(), rng)
    if kept is None:
        return None
    for array in (run.points, logp, *run.records):
        for chain, draws in enumerate(kept):  # one at a time, to need no second copy
            array[chain] = array[chain, draws]
    statistics = run.statistics.assign(lp=run.statistics["lp"].copy(data=logp))
    return run._replace(statistics=statistics)


def kept_draws(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Systematic resampling of each chain, in order, so that R-hat and the ESS still apply."""
    if not np.isfinite(log_weights.max()):
        return None
    weights = np.exp(log_weights - log_weights.max())
    if not _are_even(weights / weights.mean()):
        return None
    draws = weights.shape[1]
    totals = np.cumsum(weights, axis=1)
    marks = np.arange(1, draws + 1) - rng.random((len(weights), 1))
    return np.array(list(map(np.searchsorted, totals / totals[:, -1:], marks / draws)))


def _are_even(weights: np.ndarray) -> bool:
    """For weights whose mean over all chains is 1, so that a chain in a false mode stands out."""
    spreads = np.sqrt(np.mean((weights - 1) ** 2, axis=1))
    if spreads.max() > MAX_SPREAD:
        return False
    if weights.max() < _LARGE_WEIGHT:
        return True
    pareto_k = arviz_stats.base.array_stats.pareto_khat(weights, r_eff=1, tail="right")
    return bool(pareto_k <= _MAX_PARETO_K)
