"""A monotone spline that turns a standard normal into a given law on the line.

It is the rational-quadratic spline of Gregory and Delbourgo, with straight tails. Its table has
the values at `KNOTS`, and then the slopes there.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from scipy import integrate, interpolate, special

from zoo.backend import Tensor

KNOTS = np.arange(-4.0, 5.0)
IDENTITY = np.r_[KNOTS, np.ones_like(KNOTS)]
_DROP = 13.0  # in log density, a little past the last knot


def _segment(table: Tensor, index: Tensor) -> tuple[Tensor, ...]:
    """A segment's first knot, first value, rise, and the slopes at its ends."""
    k, n = pt.clip(index.astype("int64"), 0, len(KNOTS) - 2), len(KNOTS)
    return k + KNOTS[0], table[k], table[k + 1] - table[k], table[n + k], table[n + k + 1]


def warp(z: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """The spline at z, and the log of its slope."""
    inside = pt.clip(z, KNOTS[0], KNOTS[-1])
    knot, first, rise, left, right = _segment(table, inside - KNOTS[0])
    t = inside - knot
    below = rise + (left + right - 2 * rise) * t * (1 - t)
    slope = (right * t**2 + 2 * rise * t * (1 - t) + left * (1 - t) ** 2) * (rise / below) ** 2
    value = first + rise * t * (rise * t + left * (1 - t)) / below
    return value + slope * (z - inside), pt.log(slope)


def unwarp(x: Tensor, table: Tensor) -> Tensor:
    """The inverse of `warp`."""
    values = table[: len(KNOTS)]
    inside = pt.clip(x, values[0], values[-1])
    knot, first, rise, left, right = _segment(table, (values <= inside).sum() - 1)
    part, bow = inside - first, left + right - 2 * rise
    a, b = rise * (rise - left) + part * bow, rise * left - part * bow
    t = 2 * rise * part / (b + pt.sqrt(b**2 + 4 * a * rise * part))
    return knot + t + (x - inside) / pt.switch(x < inside, left, right)


def fit_warp(log_density: Callable[[float], float]) -> np.ndarray:
    """The table for a law with one mode, not far from zero. It may end steeply."""
    seen: dict[float, float] = {}

    def drop(x: float) -> float:
        if x not in seen:
            seen[x] = np.nan_to_num(log_density(x), nan=-np.inf, neginf=-np.inf)
        return max(seen.values()) - seen[x]

    if not np.isfinite(drop(0.0)):
        return IDENTITY
    for sign in (-1, 1):
        for far in sign * 1.5 ** np.arange(-2, 12):
            if drop(far) > _DROP:
                break
    # Halve each interval over which the law changes by over half a normal standard deviation,
    # and those that may hide the mode.
    for _ in range(10):
        x = np.array(sorted(seen))
        depth = np.sqrt(2 * np.minimum([drop(each) for each in x], 1.5 * _DROP))
        least = np.minimum(depth[1:], depth[:-1])
        coarse = (np.abs(np.diff(depth)) > 0.5) & (least < 5) | (least == 0)
        for middle in (x[1:] + x[:-1])[coarse] / 2:
            drop(middle)
    x = np.array(sorted(seen))
    curve = interpolate.PchipInterpolator(x, np.minimum([drop(each) for each in x], 3 * _DROP))
    grid = np.interp(np.linspace(0, len(x) - 1, 2000), np.arange(len(x)), x)
    density = np.exp(-curve(grid))
    mass = integrate.cumulative_trapezoid(density, grid, initial=0)
    values = np.interp(special.ndtr(KNOTS) * mass[-1], mass, grid)
    height = np.exp(-(KNOTS**2) / 2) / np.sqrt(2 * np.pi)
    return np.r_[values, height * mass[-1] * np.exp(curve(values))]
