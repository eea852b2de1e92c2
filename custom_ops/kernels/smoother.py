"""A Gaussian Markov path in information form: assembling it, drawing from it, and the adjoints.

A *band* is a (3, T) array for the log density ``g'x - x'Px / 2`` with P tridiagonal. Its rows are
g, the diagonal of P, and the entries P[t, t-1] (zero at t = 0).
"""

from math import log, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import kernel

type Floats = NDArray[np.float64]

NUDGE = 1e-5
"""The step in x of the finite differences that `gauss_newton` expects."""


@kernel
def gauss_newton(shocks: Floats, date: NDArray[np.int64], like: Floats) -> Floats:
    """The band of ``-sum(shock^2) / 2``, linearised around a path as long as `like`.

    Shock i may depend on x at date[i] and the date before. The rows of `shocks` are its values
    on the path, with NUDGE added to x on even dates, and with it added on odd dates.
    """
    band = np.zeros((3, len(like)))
    for i, t in enumerate(date):
        shock = shocks[0, i]
        now = (shocks[1 + (t & 1), i] - shock) * (1 / NUDGE)
        band[0, t] -= now * shock
        band[1, t] += now * now
        if t > 0:
            before = (shocks[2 - (t & 1), i] - shock) * (1 / NUDGE)
            band[0, t - 1] -= before * shock
            band[1, t - 1] += before * before
            band[2, t] += now * before
    return band


@kernel
def gauss_newton_adjoint(shocks: Floats, date: NDArray[np.int64], band_bar: Floats) -> Floats:
    """Pull a cotangent of `gauss_newton`'s band back to the shocks."""
    out = np.empty_like(shocks)
    for i, t in enumerate(date):
        shock, own, other = shocks[0, i], 1 + (t & 1), 2 - (t & 1)
        now = (shocks[own, i] - shock) * (1 / NUDGE)
        shock_bar = -band_bar[0, t] * now
        now_bar = 2 * band_bar[1, t] * now - band_bar[0, t] * shock
        before_bar = 0.0
        if t > 0:
            before = (shocks[other, i] - shock) * (1 / NUDGE)
            shock_bar -= band_bar[0, t - 1] * before
            now_bar += band_bar[2, t] * before
            before_bar = 2 * band_bar[1, t - 1] * before - band_bar[0, t - 1] * shock
            before_bar += band_bar[2, t] * now
        out[own, i] = now_bar * (1 / NUDGE)
        out[other, i] = before_bar * (1 / NUDGE)
        out[0, i] = shock_bar - out[own, i] - out[other, i]
    return out


@kernel
def smooth(band: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
    """Map z to ``x = P^-1 g + L'^-1 D^-1/2 z``, where ``P = L D L'``.

    Returns x, the log Jacobian as an array of one, and the factor, whose rows are D^-1/2,
    L[t, t-1] and L^-1 g. If P is not positive definite the first two are NaN.
    """
    size = len(z)
    x, factor = np.empty(size), np.empty((3, size))
    inverse = y = log_determinant = 0.0
    product = 1.0
    for t in range(size):
        lower = band[2, t] * inverse
        pivot = band[1, t] - lower * band[2, t]
        inverse = 1 / pivot if pivot > 0 else np.nan
        y = band[0, t] - lower * y
        factor[0, t], factor[1, t], factor[2, t] = sqrt(inverse), lower, y
        x[t] = y * inverse + z[t] * factor[0, t]
        # One logarithm for many dates, taken before the product can overflow.
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_determinant += log(product)
            product = 1.0
    for t in range(size - 1, 0, -1):
        x[t - 1] -= factor[1, t] * x[t]
    return x, np.full(1, -0.5 * (log_determinant + log(product))), factor


@kernel
def smooth_adjoint(
    factor: Floats, z: Floats, x: Floats, x_bar: Floats, log_jacobian_bar: Floats
) -> tuple[Floats, Floats]:
    """Pull cotangents of `smooth`'s x and log Jacobian back to the band and z."""
    size = len(z)
    band_bar, z_bar, w_bar = np.zeros((3, size)), np.empty(size), np.empty(size)
    running = 0.0
    for t in range(size):
        running = w_bar[t] = x_bar[t] - factor[1, t] * running
    y_bar = pivot_bar = 0.0
    for t in range(size - 1, -1, -1):
        root, lower, y = factor[0, t], factor[1, t], factor[2, t]
        inverse = root * root
        z_bar[t] = w_bar[t] * root
        y_bar += w_bar[t] * inverse
        pivot_bar -= inverse * (w_bar[t] * (y * inverse + z[t] * root / 2) + log_jacobian_bar[0] / 2)
        band_bar[0, t], band_bar[1, t] = y_bar, pivot_bar
        if t > 0:
            lower_bar = -(w_bar[t - 1] * x[t] + y_bar * factor[2, t - 1]) * factor[0, t - 1] ** 2
            band_bar[2, t] = lower_bar - 2 * pivot_bar * lower
            y_bar, pivot_bar = -lower * y_bar, lower * (pivot_bar * lower - lower_bar)
    return band_bar, z_bar
