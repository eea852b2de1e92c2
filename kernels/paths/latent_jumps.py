"""Each step's number and sum of jumps, as the unknowns of a Gibbs sampler.

`rest` is a return less its mean without jumps, and `rate` the step's expected number of them.
"""

from math import exp, hypot, inf, log, sqrt

import numpy as np

from custom_ops.kernels.compiling import helper, kernel

type Floats = np.ndarray


@helper
def _draw_count(
    rest: float, variance: float, rate: float, mean: float, sd: float, uniform: float
) -> int:
    """The quantile at `uniform` of one step's number of jumps, given its return."""
    beyond = 10 + rate + 8 * sqrt(rate) + abs(rest) / hypot(mean, sd)
    weights = np.empty(int(beyond) + 1)
    log_poisson, largest = 0.0, -inf
    for n in range(len(weights)):
        gap, spread = rest - n * mean, variance + n * sd**2
        weights[n] = log_poisson - (log(spread) + gap**2 / spread) / 2
        largest = max(largest, weights[n])
        log_poisson += log(rate / (n + 1))
    total = 0.0
    for n in range(len(weights)):
        total += exp(weights[n] - largest)
        weights[n] = total
    count = 0
    while weights[count] < uniform * total:
        count += 1
    return count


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
    jumps = np.empty((2, len(rest)))
    for t in range(len(rest)):
        count = _draw_count(rest[t], variance[t], rate[t], mean, sd, uniforms[t])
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
