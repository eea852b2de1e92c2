"""Judging draws made with stand-in prices, by their importance weights under the true ones."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from zoo.inference.engine._compile import CompiledModel
from zoo.inference.engine._nuts import Run

MAX_SHIFT = 0.05
"""In posterior standard deviations."""

_OUTERMOST = 32
_SIZES = (400, 1600)  # the first finds a fault over 1% of the posterior 49 times in 50


class Weighing(NamedTuple):
    """What the true prices say of a run."""

    shift: float
    """A high estimate of how far they would move any posterior mean, in standard deviations."""
    spread: float
    """The standard deviation of the weights, whose mean is 1."""
    log_ratio: float
    """The log of the true marginal likelihood over the stand-in's."""
    log_ratio_se: float


def weigh(compiled: CompiledModel, run: Run, cores: int) -> Weighing:
    """Price as many draws as it takes to tell whether the shift is under `MAX_SHIFT`.

    A polynomial fails first far out, which a sample might miss. So the draws whose laws lie
    furthest out in its reach are all priced, and each of the rest stands for several.
    """
    points, own = run.points.reshape(-1, compiled.size), run.statistics["lp"].to_numpy().ravel()
    order = outermost_first(compiled, run)
    is_exact = compiled.is_exact(run.records)[order]
    order = np.r_[order[~is_exact], order[is_exact]]
    outermost, rest = np.split(order, [min(_OUTERMOST, len(points) // 2)])
    order = np.r_[outermost, np.random.default_rng(0).permutation(rest)]
    recorded = run.records[: len(compiled.recorded)]
    drawn = _standardised(np.hstack([x.reshape(len(points), -1) for x in recorded], dtype=float))
    density, log_weights = compiled.with_table(np.empty(0)).density, list[float]()
    for size in _SIZES:
        chosen = order[: len(outermost) + size]
        with ThreadPoolExecutor(cores) as pool:
            new = chosen[len(log_weights) :]
            log_weights += pool.map(lambda i: float(density(points[i])[0] - own[i]), new)
        found, least = _weighing(np.array(log_weights), drawn[chosen], len(outermost), len(points))
        if found.shift <= MAX_SHIFT or not least <= MAX_SHIFT or len(chosen) == len(points):
            break
    return found


def outermost_first(compiled: CompiledModel, run: Run) -> np.ndarray:
    """The draws of all chains, ordered by Mahalanobis's distance in the pricers' features."""
    features = compiled.features(run.records)
    scores, lengths, _ = np.linalg.svd(
        _standardised(features.reshape(-1, features.shape[-1])), False
    )
    return np.argsort(-np.sum(scores[:, lengths > 1e-3 * lengths[0]] ** 2, axis=1))


def _weighing(
    log_weights: np.ndarray, quantities: np.ndarray, outermost: int, total: int
) -> tuple[Weighing, float]:
    """The result, and the least that its shift could be."""
    if not np.isfinite(log_weights.max()):
        return Weighing(np.inf, np.inf, np.nan, np.nan), np.inf
    sampled = len(log_weights) - outermost
    shares = np.r_[np.ones(outermost), np.full(sampled, (total - outermost) / sampled)] / total
    weights = np.exp(log_weights - log_weights.max())
    mean = shares @ weights
    excess = weights / mean - 1
    spread = np.sqrt(shares @ excess**2)
    effects = excess[:, None] * (quantities - shares @ quantities)
    shifts, errors = np.abs(shares @ effects), np.sqrt(shares**2 @ effects**2)
    # No mean can move by more than the spread (Cauchy and Schwarz), itself an estimate.
    bound = min(spread * (1 + 4 / np.sqrt(sampled)), np.max(shifts + 2 * errors))
    log_ratio, se = np.log(mean) + log_weights.max(), np.sqrt(shares**2 @ excess**2)
    found = Weighing(float(bound), float(spread), float(log_ratio), float(se))
    return found, float(np.max(shifts - 3 * errors))


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / np.where(
        np.ptp(columns, axis=0), columns.std(axis=0), 1
    )
