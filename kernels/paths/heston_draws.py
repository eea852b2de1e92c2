"""Draws from Heston's transition: the next variance, then the return given both variances."""

from math import exp, expm1, inf, nan, pi, sinh, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, kernel
from custom_ops.kernels.paths.heston_draws import (
    State,
    bessel_count,
    gamma,
    inverse_gaussian,
    new_state,
    normal,
    poisson,
)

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
