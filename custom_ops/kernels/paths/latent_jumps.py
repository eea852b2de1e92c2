"""Each step's number and sum of jumps, as the unknowns of a Gibbs sampler.

`rest` is a return less its mean without jumps, and `rate` the step's expected number of them.
"""

from math import log, sqrt

import numpy as np

from custom_ops.kernels.compiling import kernel
from custom_ops.kernels.densities.jump_density import MAX_JUMPS, mixture_terms
from custom_ops.kernels.grouping import Floats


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
