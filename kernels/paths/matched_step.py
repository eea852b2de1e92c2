"""A positive step of the variance with a given mean m and variance w, from a standard normal e.

    v' = m softplus(b + t e)^2 / Z^2

The volatility is normal, as over a short step of Heston's model, except that softplus keeps it off
zero. The shape depends only on x = w / m^2. With ``t^2 = 1 + log(1 + x) / 4`` every x can be
reached, and b and Z are those that give v' its two moments. They have no closed form, so they are
tabulated. The density uses the same table as the draws, and is normalised whatever its error.
"""

from functools import cache
from math import exp, expm1, isfinite, log, log1p, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import inlined, kernel

type Floats = NDArray[np.float64]

_FIRST, _SPACING, _KNOTS = -20.0, 0.1, 401  # in log x
_LOG_Z, _GAP, _T = range(3)
_FAR = 40.0  # beyond this, softplus is the identity to the last digit


@cache
def shape_table() -> Floats:
    """For each knot: log Z, b - Z and t, and then their slopes in log x."""
    log_x = _FIRST + _SPACING * np.arange(-2, _KNOTS + 2)
    t = np.sqrt(1 + np.logaddexp(0, log_x) / 4)
    # The trapezoid rule is exact to rounding here. The fourth power leans far to the right.
    e = np.arange(-9, 20, 0.25)
    weights = np.exp(-(e**2) / 2) / np.exp(-(e**2) / 2).sum()

    def mean_and_miss(b: Floats) -> tuple[Floats, Floats]:
        square = np.logaddexp(0, b[:, None] + t[:, None] * e) ** 2
        mean = square @ weights
        return mean, np.log((square / mean[:, None] - 1) ** 2 @ weights) - log_x

    # The secant method, from a guess that is right for small x and near for large.
    before = 2 * np.exp(-log_x / 2) - 0.8 * np.logaddexp(0, log_x)
    b, missed = before + 0.1, mean_and_miss(before)[1]
    for _ in range(6):
        miss = mean_and_miss(b)[1]
        settled = np.abs(miss) < 1e-11
        step = np.where(settled, 0, miss * (before - b) / np.where(settled, 1, miss - missed))
        before, missed, b = b, miss, b + step
    z = np.sqrt(mean_and_miss(b)[0])
    values = np.column_stack([np.log(z), b - z, t])
    slopes = (8 * (values[3:-1] - values[1:-3]) - (values[4:] - values[:-4])) / (12 * _SPACING)
    return np.column_stack([values[2:-2], slopes])


@inlined
def _look_up(table: Floats, column: int, log_x: float) -> tuple[float, float]:
    """A column's cubic Hermite spline and its slope. It runs on straight beyond the table."""
    place = (log_x - _FIRST) / _SPACING
    inside = min(max(place, 0.0), _KNOTS - 1.0)
    knot = min(int(inside), _KNOTS - 2)
    part, rise = inside - knot, table[knot + 1, column] - table[knot, column]
    left, right = _SPACING * table[knot, column + 3], _SPACING * table[knot + 1, column + 3]
    bow, twist = 3 * rise - 2 * left - right, left + right - 2 * rise
    value = table[knot, column] + part * (left + part * (bow + part * twist))
    slope = left + part * (2 * bow + 3 * part * twist)
    return value + slope * (place - inside), slope / _SPACING


@kernel
def matched_shocks(
    v_next: Floats, mean: Floats, variance: Floats, table: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each step's e, the log of de/dv', and the derivatives of those two in the three arrays.

    What is not positive gives NaN.
    """
    size = len(v_next)
    if not size == len(mean) == len(variance):
        raise ValueError("A step needs arrays of one length")
    shock, log_slope = np.full(size, np.nan), np.full(size, np.nan)
    jacobian = np.full((6, size), np.nan)
    for i in range(size):
        per_mean = 1 / mean[i]
        log_x = log(variance[i] * per_mean * per_mean)
        if not (isfinite(log_x) and mean[i] > 0 and v_next[i] > 0):
            continue
        log_z, log_z_x = _look_up(table, _LOG_Z, log_x)
        gap, gap_x = _look_up(table, _GAP, log_x)
        t, t_x = _look_up(table, _T, log_x)
        z, per_t, per_next = exp(log_z), 1 / t, 1 / v_next[i]
        # r is the softplus, `steep` its slope, and r + log(steep) its argument.
        r = z * sqrt(v_next[i] * per_mean)
        steep = -expm1(-r) if r < _FAR else 1.0
        log_steep = log(steep) if r < _FAR else 0.0
        shock[i] = e = (r - z + log_steep - gap) * per_t
        log_slope[i] = log(0.5 * r * per_next * per_t) - log_steep

        # Derivatives in log r, and then in log x with r following it.
        e_r, slope_r = r / steep * per_t, 1 - r * (1 - steep) / steep
        e_x = e_r * log_z_x - (z * log_z_x + gap_x + e * t_x) * per_t
        slope_x = slope_r * log_z_x - t_x * per_t
        jacobian[0, i] = 0.5 * e_r * per_next
        jacobian[1, i] = -(0.5 * e_r + 2 * e_x) * per_mean
        jacobian[2, i] = e_x / variance[i]
        jacobian[3, i] = (0.5 * slope_r - 1) * per_next
        jacobian[4, i] = -(0.5 * slope_r + 2 * slope_x) * per_mean
        jacobian[5, i] = slope_x / variance[i]
    return shock, log_slope, jacobian


@kernel
def matched_variances(shock: Floats, mean: Floats, variance: Floats, table: Floats) -> Floats:
    """v' at each e. A step without variance stays at its mean, and an invalid one gives NaN."""
    if not len(shock) == len(mean) == len(variance):
        raise ValueError("A step needs arrays of one length")
    v_next = np.full(len(shock), np.nan)
    for i in range(len(shock)):
        log_x = log(variance[i] / (mean[i] * mean[i]))
        if variance[i] == 0:
            v_next[i] = mean[i]
        elif isfinite(log_x):
            z = exp(_look_up(table, _LOG_Z, log_x)[0])
            y = z + _look_up(table, _GAP, log_x)[0] + _look_up(table, _T, log_x)[0] * shock[i]
            v_next[i] = mean[i] * ((max(y, 0.0) + log1p(exp(-abs(y)))) / z) ** 2
    return v_next
