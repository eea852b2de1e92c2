"""The probability that a standard normal lies between two ends, however far out they are."""

from math import erfc, exp, expm1, inf, log, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import inlined, kernel

type Floats = NDArray[np.float64]

_LOG_ROOT_2PI = 0.9189385332046727
_FAR = 35.0  # erfc underflows a little further out, and the series is exact to rounding here


@inlined
def _log_below(x: float) -> float:
    if x > -_FAR:
        return log(0.5 * erfc(-x / sqrt(2.0)))
    s = 1 / (x * x)
    series = 1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s * (1 - 9 * s))))
    return log(-series / x) - 0.5 * x * x - _LOG_ROOT_2PI


@kernel
def log_normal_mass(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The log of the probability, and its derivatives in the two ends as rows.

    Ends that are not finite and in order give NaN.
    """
    if len(low) != len(high):
        raise ValueError("The ends need arrays of one length")
    log_mass, slopes = np.full(len(low), np.nan), np.full((2, len(low)), np.nan)
    for i in range(len(low)):
        if not -inf < low[i] < high[i] < inf:
            continue
        # The lower tail keeps its digits, so an interval that leans above zero is mirrored.
        start, end = (-high[i], -low[i]) if low[i] + high[i] > 0 else (low[i], high[i])
        to_end = _log_below(end)
        log_mass[i] = to_end + log(-expm1(_log_below(start) - to_end))
        slopes[0, i] = -exp(-0.5 * low[i] * low[i] - _LOG_ROOT_2PI - log_mass[i])
        slopes[1, i] = exp(-0.5 * high[i] * high[i] - _LOG_ROOT_2PI - log_mass[i])
    return log_mass, slopes
