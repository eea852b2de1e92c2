"""Draws from Heston's transition: the next variance, then the return given both variances."""

from math import cos, exp, expm1, floor, inf, lgamma, log, nan, pi, sinh, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, kernel

# Random numbers from a state that belongs to the caller, so that a seed fixes a kernel's output.
#
# Invalid arguments give NaN. Counts are floats, since their means can exceed any integer type.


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


# Draws from Heston's transition: the next variance, then the return given both variances.


type Floats = NDArray[np.float64]
type Seed = NDArray[np.int64]


@helper
def _variance(state: State, v: float, dt: float, kappa: float, theta: float, sigma: float) -> float:
    """A non-central chi-square, as a Poisson mixture of gammas."""
    if not (kappa * theta > 0 and sigma > 0 and dt > 0):
        return nan
    c = -2 * kappa / (sigma**2 * expm1(-kappa * dt))
    count = poisson(state, c * exp(-kappa * dt) * v)
    return gamma(state, 2 * kappa * theta / sigma**2 + count) / c


@helper
def _tail(w: float, terms: int, power: int) -> float:
    """The sum of (w + (n pi)^2)^-power over n > terms, by Euler and Maclaurin's formula."""
    x = pi * (terms + 0.5)
    integral, term = 0.0, x / (x * x) ** power
    for m in range(8):
        integral += term / (2 * (power + m) - 1)
        term *= -(power + m) / (m + 1) * w / (x * x)
    return integral / pi - pi / 12 * power * x / (w + x * x) ** (power + 1)


@helper
def _integral(state: State, r: float, A: float, Q: float, b: float) -> float:
    """The integrated variance over (sigma dt)^2 / 2, by Glasserman and Kim's gamma expansion.

    r is |kappa| dt / 2, and A, Q and b are as in `bridge`.
    """
    shape = b + 2 * bessel_count(state, b, Q * (r / sinh(r)) ** 2)
    if not (r < 1e4 and 0 < A + shape < inf):
        return nan
    # With little variance most terms are next to zero, so more are needed to outweigh the rest.
    terms = int(12 + 2 * r + min(20 / (A + shape), 2000.0))
    w, result = r * r, 0.0
    for n in range(1, terms + 1):
        scale = 1 / (w + (n * pi) ** 2)
        result += scale * gamma(state, shape + poisson(state, 2 * A * (1 - w * scale)))
    first, second, third = _tail(w, terms, 1), _tail(w, terms, 2), _tail(w, terms, 3)
    mean = shape * first + 2 * A * (first - w * second)
    variance = shape * second + 4 * A * (second - w * third)
    # The rest has an inverse Gaussian's small jumps, so that fits it better than a gamma.
    return result + inverse_gaussian(state, mean, variance)


@helper
def _return(state: State, v_next: float, v: float, dt: float, parameters: Floats) -> float:
    mu, kappa, theta = parameters[0], parameters[1], parameters[2]
    sigma, rho = parameters[3], parameters[4]
    if not (sigma > 0 and abs(rho) <= 1 and dt > 0 and v >= 0 and v_next >= 0):
        return nan
    c, b = 2 / (sigma**2 * dt), 2 * kappa * theta / sigma**2
    integral = (
        dt / c * _integral(state, abs(kappa) * dt / 2, c * (v + v_next), c * c * v * v_next, b)
    )
    shock = (v_next - v - kappa * (theta * dt - integral)) / sigma
    return mu * dt - integral / 2 + rho * shock + sqrt((1 - rho**2) * integral) * normal(state)


@kernel
def draw_variances(seed: Seed, first: Floats, dt: Floats, parameters: Floats) -> Floats:
    """The path of the variance after `first`, given kappa, theta and sigma."""
    if len(seed) != 1 or len(first) != 1 or len(parameters) != 3:
        raise ValueError("there must be one seed, one first variance and three parameters")
    state, path, v = new_state(seed[0], 0), np.empty(len(dt)), first[0]
    for i in range(len(dt)):
        path[i] = v = _variance(state, v, dt[i], parameters[0], parameters[1], parameters[2])
    return path


@kernel
def draw_returns(seed: Seed, v_next: Floats, v: Floats, dt: Floats, parameters: Floats) -> Floats:
    """Log returns given both variances, and mu, kappa, theta, sigma and rho."""
    if len(seed) != 1 or len(v_next) != len(v) or len(dt) != len(v) or len(parameters) != 5:
        raise ValueError("v_next, v and dt must be equally long, with one seed and five parameters")
    state, returns = new_state(seed[0], 1), np.empty(len(v))
    for i in range(len(v)):
        returns[i] = _return(state, v_next[i], v[i], dt[i], parameters)
    return returns


@kernel
def draw_steps(seed: int, v: Floats, dt: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """Independent log returns and next variances, each with its own row of five parameters."""
    state, returns, v_next = new_state(seed, 2), np.empty(len(v)), np.empty(len(v))
    for i in range(len(v)):
        row = parameters[i]
        v_next[i] = _variance(state, v[i], dt[i], row[1], row[2], row[3])
        returns[i] = _return(state, v_next[i], v[i], dt[i], row)
    return returns, v_next
