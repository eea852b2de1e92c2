"""The Nadaraya-Watson estimate with a Gaussian kernel."""

import numpy as np
from scipy import optimize, special

_CELLS = 2_000_000  # of the matrix of weights, at a time
_HELD_OUT = 2000


def smooth(
    x: np.ndarray, y: np.ndarray, bandwidth: float, at: np.ndarray, skip: np.ndarray | None = None
) -> np.ndarray:
    """The estimate at each point, without the observation that `skip` names for it."""
    fitted, rows = np.empty(len(at)), max(_CELLS // len(x), 1)
    for start in range(0, len(at), rows):
        part = slice(start, start + rows)
        log_weight = -(((at[part, None] - x) / bandwidth) ** 2) / 2
        if skip is not None:
            log_weight[np.arange(len(log_weight)), skip[part]] = -np.inf
        fitted[part] = special.softmax(log_weight, axis=1) @ y
    return fitted


def cross_validated_bandwidth(x: np.ndarray, y: np.ndarray) -> float:
    """The one with the least leave-one-out squared error, on up to 2,000 evenly spread points."""
    held = np.argsort(x)[np.linspace(0, len(x) - 1, min(len(x), _HELD_OUT), dtype=int)]

    def loss(log_width: float) -> float:
        return np.mean((y[held] - smooth(x, y, np.exp(log_width), x[held], held)) ** 2)

    # The loss can have several minima, so a grid comes first.
    grid = np.log(x.std()) + np.arange(-5, 2.1, 0.5)
    best = min(grid, key=loss)
    options = {"xatol": 0.01}
    found = optimize.minimize_scalar(loss, bounds=(best - 0.5, best + 0.5), options=options)
    return float(np.exp(found.x))
