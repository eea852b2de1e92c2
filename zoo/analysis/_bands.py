"""Posterior intervals, and the blocks in which large tables of draws are worked through."""

from collections.abc import Iterator

import numpy as np

_BLOCK_VALUES = 1_000_000  # implied volatilities take about 140 bytes each to find


def column_blocks(count: int, draws: int) -> Iterator[slice]:
    """Runs of `count` options or dates, each short enough to hold with all its draws."""
    size = max(_BLOCK_VALUES // draws, 1)
    return (slice(start, start + size) for start in range(0, count, size))


def even_ranks(count: int) -> np.ndarray:
    """Evenly spaced ranks in a fixed, random order. Options that share them get smooth bands."""
    return (np.random.default_rng(0).permutation(count) + 0.5) / count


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
