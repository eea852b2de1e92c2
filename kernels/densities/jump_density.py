"""The density of a normal shock plus a Poisson number of normal jumps."""

from math import exp, inf, log, pi

import numpy as np

from custom_ops.kernels.affine.lewis import Floats
from custom_ops.kernels.compiling import kernel

_MAX_JUMPS = 2000


@kernel
def jump_logp(
    x: Floats, variance: Floats, rate: Floats, dt: Floats, parameters: Floats
) -> tuple[Floats, Floats]:
    """log sum Poisson(n; rate dt) N(x; n m, variance + n s^2), for the parameters m and s.

    The Jacobian's rows are in x, variance, rate, m and s. What is invalid gives NaN.
    """
    if not len(x) == len(variance) == len(rate) == len(dt):
        raise ValueError("The jump density needs arrays of one length")
    m, s = parameters
    logp, jacobian, sums = np.full(len(x), np.nan), np.full((5, len(x)), np.nan), np.empty(6)
    for t in range(len(x)):
        count = rate[t] * dt[t]
        if not (variance[t] > 0 and 0 < count < _MAX_JUMPS / 2 and abs(x[t]) + variance[t] < inf):
            continue
        sums[:], top, last, log_chance = 0.0, -inf, -inf, -count
        for n in range(_MAX_JUMPS):
            spread = variance[t] + n * s * s
            pull = (x[t] - n * m) / spread
            term = log_chance - 0.5 * (pull * pull * spread + log(2 * pi * spread))
            if n > count + 1 and term < min(top - 36, last):
                logp[t] = top + log(sums[0])
                for row in range(5):
                    jacobian[row, t] = sums[row + 1] / sums[0]
                break
            if term > top:
                sums *= exp(top - term)
                top = term
            weight, in_spread = exp(term - top), 0.5 * (pull * pull - 1 / spread)
            slopes = 1.0, -pull, in_spread, n / rate[t] - dt[t], n * pull, 2 * n * s * in_spread
            for row in range(6):
                sums[row] += weight * slopes[row]
            last, log_chance = term, log_chance + log(count / (n + 1))
    return logp, jacobian
