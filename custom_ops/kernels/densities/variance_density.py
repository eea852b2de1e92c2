"""The non-central chi-square density of a square-root variance after a step.

With b = 2 kappa theta / sigma^2, e = exp(-kappa dt), c = 2 kappa / (sigma^2 (1 - e)) and H as in
`bridge`, the density of v' is

    c (c v')^(b - 1) exp(-c (e v + v')) H(b, c^2 e v v').
"""

from math import exp, expm1, inf, log, nan

import numpy as np

from custom_ops.kernels.compiling import kernel
from custom_ops.kernels.densities.bridge import Floats, bessel, new_table, tabulate
from custom_ops.kernels.vector.lanes import pair

LARGEST_TERM = 1e9
"""Terms larger than this cancel with a rounding error near 1e-6, so the result is NaN instead."""


@kernel
def variance_logp(
    v_next: Floats, v: Floats, dt: Floats, parameters: Floats
) -> tuple[Floats, Floats]:
    """Log densities, and their derivatives in v_next, v, kappa, theta and sigma as rows.

    `parameters` holds kappa, theta and sigma, either once or for one step after another.
    """
    n = len(v)
    if len(v_next) != n or len(dt) != n or len(parameters) not in (3, 3 * n):
        raise ValueError("v_next, v and dt must be equally long, with three parameters")
    logp, jacobian = np.full(n, nan), np.full((5, n), nan)
    table, tabulated = new_table(), nan
    for i in range(n):
        at = 3 * i if len(parameters) > 3 else 0
        kappa, theta, sigma = parameters[at], parameters[at + 1], parameters[at + 2]
        b = 2 * kappa * theta / sigma**2
        if not (0 < b < inf and sigma > 0 and dt[i] > 0 and v[i] >= 0):
            continue
        if v_next[i] < 0:
            logp[i] = -inf
            continue
        if b != tabulated:
            tabulate(table, b)
            tabulated = b

        decay, gap = exp(-kappa * dt[i]), -expm1(-kappa * dt[i])
        c = 2 * kappa / (sigma**2 * gap)
        start, end = c * decay * v[i], c * v_next[i]
        if not start + end + b * log(1 + b) < LARGEST_TERM:
            continue
        exponent, value, by_q, by_b = bessel(table, b, pair(start * end, 0.0))
        h, log_end = value.real[0], log(end)
        power = 0.0 if b == 1 else (b - 1) * log_end
        logp[i] = exponent.real[0] - start - end + power + log(c * h)

        slope = by_q.real[0] / h
        by_start = slope * end - 1
        by_log_c = b + start * by_start + end * (slope * start - 1)
        by_log_b = b * (log_end + by_b.real[0] / h)
        jacobian[0, i] = c * (slope * start - 1) + (b - 1) / v_next[i]
        jacobian[1, i] = c * decay * by_start
        jacobian[2, i] = (by_log_b + by_log_c) / kappa - dt[i] * (
            by_log_c * decay / gap + start * by_start
        )
        jacobian[3, i] = by_log_b / theta
        jacobian[4, i] = -2 * (by_log_b + by_log_c) / sigma
    return logp, jacobian
