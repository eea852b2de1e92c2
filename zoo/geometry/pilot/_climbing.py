"""The pilot fit's optimiser."""

from collections.abc import Callable

import numpy as np

_STEPS = 12  # before the path is linearised anew


def maximise(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], point: np.ndarray
) -> np.ndarray:
    """BFGS from a unit curvature. Unlike SciPy's, its line search backs away from NaN."""
    value, slope = objective(point)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_STEPS):
        direction, shares = slope.copy(), []
        for step, change in reversed(history):
            shares.append(step @ direction / (step @ change))
            direction -= shares[-1] * change
        for step, change in history:
            direction += (shares.pop() - change @ direction / (step @ change)) * step
        if not direction @ slope > 0.02:
            break
        for length in 0.3 ** np.arange(12):
            step = length * direction
            new_value, new_slope = objective(point + step)
            if new_value > value + 0.1 * step @ slope and np.isfinite(new_value + new_slope.sum()):
                break
        else:
            break
        if step @ (slope - new_slope) > 0:
            history.append((step, slope - new_slope))
        point, value, slope = point + step, new_value, new_slope
    return point
