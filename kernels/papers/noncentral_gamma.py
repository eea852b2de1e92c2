"""Quantiles of the gamma law whose shape is a plus a Poisson count of mean mu.

That is half a non-central chi-square, and the plain gamma at mu = 0. With p and P the Poisson
probabilities and their running sum, and g_k = e^-x x^(a+k) / Gamma(a + k + 1),

    F = sum g_k P_k,      x dF/dx = sum (a + k) g_k p_k,      dF/dmu = -sum g_k p_k.
"""

from math import erfc, exp, lgamma, log, sqrt

import numpy as np

from custom_ops.kernels.affine.lewis import Floats
from custom_ops.kernels.compiling import helper

MAX_MEAN = 1e7
"""The series grow as the root of a + mu."""


@helper
def root_quantiles(a: float, mu: float, scores: Floats) -> Floats:
    """The root of the quantile at each normal score, and its derivatives in a and mu, as rows."""
    first = int(max(mu - 9 * sqrt(mu) - 5, 0.0))
    poisson = np.empty((2, int(mu + 9 * sqrt(mu)) + 25 - first))
    chance, running = exp(first * log(mu + 1e-300) - mu - lgamma(first + 1.0)), 0.0
    for i in range(poisson.shape[1]):
        running += chance
        poisson[0, i], poisson[1, i] = chance, running
        chance *= mu / (first + i + 1)
    poisson /= running

    out, mean, variance = np.empty((3, len(scores))), a + mu, a + 2 * mu
    for j, z in enumerate(scores):
        below, above = erfc(-z / sqrt(2.0)) / 2, erfc(z / sqrt(2.0)) / 2
        low = (log(below) + lgamma(a + 1)) / a - 1e-3
        high = log(mean + 12 * sqrt(variance) + 40)
        # Wilson and Hilferty's cube, then Newton's steps for logit F in y = log x.
        spread = sqrt(variance) / (3 * mean)
        y = min(max(log(mean) + 3 * log(max(1 + spread * (z - spread), 0.1)), low), high)
        F = F_y = F_a = F_mu = 0.0
        for _ in range(100):
            F, F_y, F_a, F_mu = _series(y, a, first, poisson)
            low, high = (y, high) if below > F else (low, y)
            miss = np.log(F / (1 - F)) - log(below / above)
            y -= miss * F * (1 - F) / F_y
            if abs(miss) < 1e-6:
                break
            if not low < y < high:
                y = max((low + high) / 2, high - 1) if F >= 1 - 1e-9 else (low + high) / 2
        root = exp(y / 2)
        out[0, j], out[1, j], out[2, j] = root, -root * F_a / (2 * F_y), -root * F_mu / (2 * F_y)
    return out


@helper
def _series(y: float, a: float, first: int, poisson: Floats) -> tuple[float, float, float, float]:
    """F at x = e^y, and its derivatives in y, a and mu."""
    x, last = exp(y), first + poisson.shape[1] - 1
    start = max(first, int(max(x - a - 9 * sqrt(x), 0.0)))
    t = a + start + 1
    g = exp((t - 1) * y - x - lgamma(t))
    g_a = y - (lgamma(1.0001 * t) - lgamma(0.9999 * t)) / (0.0002 * t)
    F = F_y = F_a = F_mu = 0.0
    for k in range(start, int(max(x - a, 0.0) + 9 * sqrt(x)) + 20):
        i = min(k, last) - first
        term, part = g * poisson[1, i], g * poisson[0, i] * (k <= last)
        F, F_y, F_a, F_mu = F + term, F_y + (a + k) * part, F_a + g_a * term, F_mu - part
        inverse = 1 / (a + k + 1)
        g, g_a = g * (x * inverse), g_a - inverse
    return F, F_y, F_a, F_mu
