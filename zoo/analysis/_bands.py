"""Posterior intervals."""

import numpy as np


def band(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """The median and the central interval of probability `prob`, over the first axis."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}")
    quantiles = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    return dict(zip(("lower", "median", "upper"), quantiles, strict=True))
