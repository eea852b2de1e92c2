"""Random numbers from a state that belongs to the caller, so that a seed fixes a kernel's output.

Invalid arguments give NaN. Counts are floats, since their means can exceed any integer type.
"""

from math import cos, floor, inf, lgamma, log, nan, pi, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper

type State = NDArray[np.uint64]


@helper
def new_state(seed: int, stream: int) -> State:
    """A generator. Neighbouring seeds, and the streams of one seed, are unrelated."""
    state = np.empty(1, np.uint64)
    state[0] = seed
    state[0] = _bits(state) + np.uint64(stream)
    state[0] = _bits(state)
    return state


@helper
def _bits(state: State) -> np.uint64:
    """SplitMix64."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    x = state[0]
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@helper
def uniform(state: State) -> float:
    """Strictly between 0 and 1."""
    return (float(_bits(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def normal(state: State) -> float:
    """Standard normal, by Box and Muller's method."""
    return sqrt(-2 * log(uniform(state))) * cos(2 * pi * uniform(state))


@helper
def gamma(state: State, shape: float) -> float:
    """Of unit scale, by Marsaglia and Tsang's method."""
    if not 0 < shape < inf:
        return nan
    boost = 1.0
    if shape < 1:
        boost = uniform(state) ** (1 / shape)
        shape += 1
    d = shape - 1 / 3
    while True:
        x = normal(state)
        cube = (1 + x / sqrt(9 * d)) ** 3
        # Beyond 1e10 the test is rounding noise, and all but 1e-11 of proposals would pass it.
        if cube > 0 and (d > 1e10 or log(uniform(state)) < x * x / 2 + d * (1 - cube + log(cube))):
            return boost * d * cube


@helper
def poisson(state: State, mean: float) -> float:
    """By counting arrivals for a small mean, and else by Hormann's transformed rejection."""
    if not 0 <= mean < inf:
        return nan
    if mean < 10:
        count, product = 0.0, uniform(state) * np.exp(mean)
        while product > 1:
            count += 1
            product *= uniform(state)
        return count
    if mean > 1e9:  # The test below would cancel, and a skewed normal is within 1 / mean.
        x = normal(state)
        return np.rint(mean + sqrt(mean) * x + (x * x - 1) / 6)
    b = 0.931 + 2.53 * sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, height = uniform(state) - 0.5, uniform(state)
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and height <= 0.9277 - 3.6224 / (b - 2):
            return count
        height *= (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
        if count >= 0 and log(height) <= count * log(mean) - mean - lgamma(count + 1):
            return count


@helper
def inverse_gaussian(state: State, mean: float, variance: float) -> float:
    """By Michael, Schucany and Haas's method."""
    y = 0.5 * variance * (normal(state) / mean) ** 2
    ratio = 1 + y + sqrt(y * (2 + y))
    return mean * ratio if uniform(state) * (1 + ratio) < 1 else mean / ratio


@helper
def bessel_count(state: State, b: float, q: float) -> float:
    """k with probability proportional to q^k / (k! Gamma(b + k)), by inversion about the mode."""
    if not (0 < b < 1e100 and 0 <= q < 1e200):
        return nan
    radius = sqrt((b - 1) ** 2 + 4 * q)
    peak = 2 * q / (radius + b - 1) if b > 1 else (radius + 1 - b) / 2
    if peak > 1e7:  # The walk would be long, and the skewness is below 4e-4.
        return np.rint(peak - 0.5 + peak / (2 * radius) + sqrt(q / radius) * normal(state))
    k, weight = float(floor(peak)), 1.0
    while k > 0 and weight > 1e-17:
        weight *= k * (b + (k - 1)) / q
        k -= 1
    lowest, lowest_weight, mass = k, weight, 0.0
    while k < peak or weight > 1e-17:
        mass += weight
        weight *= q / ((k + 1) * (b + k))
        k += 1
    highest, left = k, uniform(state) * mass
    k, weight = lowest, lowest_weight
    while k < highest and left > weight:
        left -= weight
        weight *= q / ((k + 1) * (b + k))
        k += 1
    return k
