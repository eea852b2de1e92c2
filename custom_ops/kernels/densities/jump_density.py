"""A normal shock plus a Poisson number of normal jumps: its density, and Gibbs draws of them."""

from math import exp, inf, log, pi, sqrt

import numpy as np

from custom_ops.kernels.compiling import helper, kernel
from custom_ops.kernels.grouping import Floats

# The density of a normal shock plus a Poisson number of normal jumps.


MAX_JUMPS = 2000


@helper
def mixture_terms(
    terms: Floats, x: float, variance: float, count: float, m: float, s: float
) -> tuple[int, float]:
    """Fill in ``Poisson(n; count) N(x; n m, variance + n s^2)`` for n from 0, over the largest.

    Returns how many terms matter, which is all of them if there was too little room, and the log of
    the largest.
    """
    size, top, log_chance = len(terms), -inf, -count
    for n in range(len(terms)):
        gap, spread = x - n * m, variance + n * s * s
        terms[n] = log_chance - 0.5 * (gap * gap / spread + log(2 * pi * spread))
        if n > count + 1 and terms[n] <= min(top - 36, terms[n - 1]):
            size = n
            break
        top, log_chance = max(top, terms[n]), log_chance + log(count / (n + 1))
    for n in range(size):
        terms[n] = exp(terms[n] - top)
    return size, top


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
    logp, jacobian = np.full(len(x), np.nan), np.full((5, len(x)), np.nan)
    terms, sums = np.empty(MAX_JUMPS), np.empty(6)
    for t in range(len(x)):
        count = rate[t] * dt[t]
        if not (variance[t] > 0 and 0 < count < MAX_JUMPS / 2 and abs(x[t]) + variance[t] < inf):
            continue
        size, top = mixture_terms(terms, x[t], variance[t], count, m, s)
        if size == MAX_JUMPS:
            continue
        sums[:] = 0.0
        for n in range(size):
            precision = 1 / (variance[t] + n * s * s)
            pull = (x[t] - n * m) * precision
            in_spread = 0.5 * (pull * pull - precision)
            slopes = 1.0, -pull, in_spread, n / rate[t] - dt[t], n * pull, 2 * n * s * in_spread
            for row in range(6):
                sums[row] += terms[n] * slopes[row]
        logp[t] = top + log(sums[0])
        for row in range(5):
            jacobian[row, t] = sums[row + 1] / sums[0]
    return logp, jacobian


# Each step's number and sum of jumps, as the unknowns of a Gibbs sampler.
#
# `rest` is a return less its mean without jumps, and `rate` the step's expected number of them.


@kernel
def draw_jumps(
    rest: Floats,
    variance: Floats,
    rate: Floats,
    mean: float,
    sd: float,
    uniforms: Floats,
    normals: Floats,
) -> Floats:
    """A row of counts and a row of sums, given the returns. The uniforms must be under 1."""
    jumps, terms = np.empty((2, len(rest))), np.empty(MAX_JUMPS)
    for t in range(len(rest)):
        size, _ = mixture_terms(terms, rest[t], variance[t], rate[t], mean, sd)
        for n in range(1, size):
            terms[n] += terms[n - 1]
        count = 0
        while terms[count] < uniforms[t] * terms[size - 1]:
            count += 1
        share = count * sd**2 / (variance[t] + count * sd**2)
        centre = count * mean + share * (rest[t] - count * mean)
        jumps[0, t] = count
        jumps[1, t] = centre + sqrt(share * variance[t]) * normals[t]
    return jumps


@kernel
def augmented_logp(
    count: Floats,
    size: Floats,
    rest: Floats,
    variance: Floats,
    rate: Floats,
    mean: float,
    sd: float,
) -> float:
    """The log density of each step's number and sum of jumps, and of its return given those.

    What only the variances change is left out.
    """
    total = 0.0
    for t in range(len(rest)):
        total -= rate[t] + (rest[t] - size[t]) ** 2 / (2 * variance[t])
        n = count[t]
        if n > 0:
            total += n * log(rate[t]) - log(sd) - (size[t] - n * mean) ** 2 / (2 * n * sd**2)
    return total
