"""Merton's and Yoon's generalisations of Black's formula."""

from math import exp as scalar_exp
from math import nan

import numpy as np

from custom_ops.kernels.affine.riccati import mean_jump
from custom_ops.kernels.black import black, unspanned
from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.grouping import Floats
from custom_ops.kernels.vector.elementary import exp
from custom_ops.kernels.vector.lanes import (
    WIDTH,
    Lanes,
    lane_numbers,
    load,
    pair,
    sqrt,
    store,
    total,
)

# Black's formula summed over a Poisson number of normal jumps, on lanes.


_NEGLIGIBLE = 1e-10
_MAX_COUNT = 280.0  # beyond it, the chance of no jump is less than `exp` can give


@helper
def merton(
    log_forward: Lanes, variance: Lanes, count: Lanes, m: float, s: float, k: float, sign: float
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """A call (sign 1) or put (-1) struck at e^k, and its derivatives in the first five arguments.

    `count` is the expected number of jumps. They are N(m, s^2) in the log, and compensated.
    """
    size, strike = mean_jump(m, s), scalar_exp(k)
    log_forward = log_forward - size * count
    forward, weight = exp(log_forward), exp(-count)
    value = in_forward = in_variance = in_count = in_m = in_square = before = 0.0 * count
    if not max(count[0], count[1], count[2], count[3]) < _MAX_COUNT:
        return value + nan, value, value, value, value, value
    for n in range(10_000):
        deviation = sqrt(variance + n * s * s)
        price, asset, vega = black(forward, strike, (log_forward - k) / deviation, deviation, sign)
        spread = 0.5 * vega / deviation
        value += weight * price
        in_forward += weight * asset
        in_variance += weight * spread
        in_count += (before - weight) * price
        in_m += n * weight * asset
        in_square += n * weight * spread
        before, weight = weight, weight * count * (1 / (n + 1))
        log_forward += m + 0.5 * s * s
        forward *= 1 + size
        if not total(weight * (forward + strike)) > _NEGLIGIBLE and not total(weight) > total(
            before
        ):
            break
    in_m -= (1 + size) * count * in_forward
    return (
        value,
        in_forward,
        in_variance,
        in_count - size * in_forward,
        in_m,
        s * (in_m + 2.0 * in_square),
    )


# Yoon's generalised Black-Scholes formula, by conditional Monte Carlo over real-world paths.
#
# With I the integral of v and M that of sqrt(v) dW, the adjusted bond and stock of a path are
#
#     B = exp(eta M - eta^2 I / 2),      S = exp((eta + rho) M - (eta + rho)^2 I / 2),
#
# each times a factor for the jumps, and the option is worth B times Black's price on the forward
# S / B with the variance (1 - rho^2) I. The number of jumps is summed out instead of drawn: the
# bond's factor turns its law into the risk-neutral one.
#
# A sample has four slots for each block: I, M and their derivatives in sqrt(v), with a path in the
# real part and its antithetic twin in the imaginary part.


BLOCK = 2 * WIDTH
"""Paths that are simulated together."""

type Path = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]


@kernel
def alfonsi_sample(
    v: float,
    kappa: float,
    kappa_theta: float,
    sigma: float,
    tau: float,
    steps: int,
    blocks: int,
    rng: np.random.Generator,
) -> Floats:
    """Simulate with Brigo and Alfonsi's implicit step, which needs 2 kappa theta >= sigma^2."""
    sample, shocks, dt = np.empty(4 * blocks * BLOCK), np.zeros(BLOCK), tau / steps
    law = sigma, (kappa_theta - 0.5 * sigma * sigma) * dt, 1 + kappa * dt, dt
    zero = 0.0 * lane_numbers()
    for block in range(blocks):
        path = twin = (zero + np.sqrt(v), zero + 1.0, zero, zero, zero, zero)
        for _ in range(steps):
            for lane in range(WIDTH):
                shocks[lane] = rng.standard_normal()
            shock = np.sqrt(dt) * load(shocks, 0).real
            path, twin = _step(path, shock, law), _step(twin, -shock, law)
        for i in range(4):
            store(sample, 4 * block + i, pair(path[2 + i], twin[2 + i]))
    return sample


@inlined
def _step(path: Path, shock: Lanes, law: tuple[float, float, float, float]) -> Path:
    """Advance the volatility y, its derivative in its first value, and the four integrals."""
    (y, dy, integral, noise, d_integral, d_noise), (sigma, drift, damping, dt) = path, law
    push = sigma * shock
    root = sqrt(push * push + 4 * damping * (y * y + drift) + 1e-300)
    return (
        (push + root) * (0.5 / damping),
        2.0 * y * dy / root,
        integral + dt * y * y,
        noise + y * shock,
        d_integral + 2 * dt * y * dy,
        d_noise + dy * shock,
    )


@kernel
def gbs_average(sample: Floats, k: float, sign: float, law: Floats) -> Floats:
    """Means and standard errors, as (2, 6), of an option struck at e^k on a forward of 1.

    `law` is rho, eta, and the jumps' risk-neutral intensity, mean and standard deviation. The
    columns are the price, delta, gamma, vega in sqrt(v), and the parts of the derivative in rho
    that come through the adjusted stock and through the variance.
    """
    sums, blocks = np.zeros((2, 6)), len(sample) // (4 * BLOCK)
    for block in range(blocks):
        a, b = load(sample, 4 * block), load(sample, 4 * block + 1)
        c, d = load(sample, 4 * block + 2), load(sample, 4 * block + 3)
        path = _figures(a.real, b.real, c.real, d.real, k, sign, law)
        twin = _figures(a.imag, b.imag, c.imag, d.imag, k, sign, law)
        for i in range(6):
            mean = 0.5 * (path[i] + twin[i])
            sums[0, i] += total(mean)
            sums[1, i] += total(mean * mean)
    pairs = blocks * WIDTH
    for i in range(6):
        sums[0, i] /= pairs
        sums[1, i] = np.sqrt(max(sums[1, i] / pairs - sums[0, i] ** 2, 0.0) / (pairs - 1))
    return sums


@inlined
def _figures(
    integral: Lanes,
    noise: Lanes,
    d_integral: Lanes,
    d_noise: Lanes,
    k: float,
    sign: float,
    law: Floats,
) -> Path:
    rho, eta, intensity, m, s = law[0], law[1], law[2], law[3], law[4]
    bond = exp(eta * (noise - 0.5 * eta * integral))
    drag, share = rho * (eta + 0.5 * rho), unspanned(rho) ** 2
    value, in_forward, in_variance, in_count = merton(
        rho * noise - drag * integral, share * integral + 1e-60, intensity * integral, m, s, k, sign
    )[:4]
    in_noise = eta * value + rho * in_forward
    in_integral = share * in_variance + intensity * in_count - drag * in_forward
    in_integral -= 0.5 * eta * eta * value
    return (
        bond * value,
        bond * in_forward,
        2.0 * bond * in_variance,
        bond * (in_noise * d_noise + in_integral * d_integral),
        bond * in_forward * (noise - (eta + rho) * integral),
        -2 * rho * bond * in_variance * integral,
    )
