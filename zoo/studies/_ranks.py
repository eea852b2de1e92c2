"""Testing ranks for uniformity with simultaneous bands (Säilynoja, Bürkner and Vehtari, 2022).

The statistic is the least two-sided binomial tail probability of the ranks' running counts. The
band holds the counts whose tail probability is over a critical value of that statistic.
"""

from functools import cache

import numpy as np
from scipy import special

_SAMPLES = 200_000


@cache
def _tails(count: int, levels: int) -> np.ndarray:
    """The tail probability that each number of ranks is at most each level but the last."""
    chance, seen = np.arange(1, levels)[:, None] / levels, np.arange(count + 1)
    return np.minimum(
        special.bdtr(seen, count, chance), special.bdtr(count - seen, count, 1 - chance)
    )


def _statistic(counts: np.ndarray, count: int) -> np.ndarray:
    levels = counts.shape[-1]
    return _tails(count, levels)[np.arange(levels - 1), counts.cumsum(-1)[..., :-1]].min(axis=-1)


@cache
def _null(count: int, levels: int) -> np.ndarray:
    """The statistic of many uniform samples, sorted."""
    counts = np.random.default_rng(0).multinomial(count, np.full(levels, 1 / levels), _SAMPLES)
    return np.sort(_statistic(counts, count))


def p_value(ranks: np.ndarray, levels: int) -> float:
    """The chance that uniform ranks from 0 to ``levels - 1`` stray as far as these."""
    found = _statistic(np.bincount(ranks, minlength=levels), len(ranks))
    return float(1 + np.searchsorted(_null(len(ranks), levels), found, "right")) / (1 + _SAMPLES)


def band(count: int, levels: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest running counts, which uniform ranks leave with a chance of `alpha`."""
    inside = _tails(count, levels) >= _null(count, levels)[int(alpha * _SAMPLES)]
    return inside.argmax(axis=1), count - inside[:, ::-1].argmax(axis=1)
