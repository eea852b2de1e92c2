"""Jumps in the price, and co-jumps in a square-root variance, as terms of ``log E exp(z X)``.

A compensated jump of size N(m, s^2) in the log price, at unit rate, adds each year

    J = exp(z m + z^2 s^2 / 2) - 1 - z (exp(m + s^2 / 2) - 1).

At a constant rate that is all. At the rate ``intensity v``, the q of `riccati` becomes
``q - 2 intensity J``, whose real part is no smaller.

In a co-jump the variance jumps by an exponential Z with the mean mu, and the log price by
N(m + slope Z, s^2) (Duffie, Pan and Singleton, 2000). Such jumps at unit rate add, over tau years,

    exp(z m + z^2 s^2 / 2) int dt / (c - mu B(t)) - tau (1 + z size),      c = 1 - mu slope z,

where ``1 + size = exp(m + s^2 / 2) / (1 - mu slope)``. With h = mu / c the integral is
``(tau + h H) / c``, for the H of `riccati.solve`.
"""

from math import exp, expm1, inf

from custom_ops.kernels.compiling import inlined
from custom_ops.kernels.vector.elementary import cexp
from custom_ops.kernels.vector.lanes import Lanes


@inlined
def mean_jump(m: float, s: float) -> float:
    """The expected relative change of the price in a jump."""
    return expm1(m + 0.5 * s * s)


@inlined
def jump_exponent(z: Lanes, m: float, s: float) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """J, its derivatives in m and s, and the exponential in it."""
    size, moment = mean_jump(m, s), cexp(z * (m + 0.5 * s * s * z))
    return (
        moment - 1.0 - size * z,
        z * (moment - (1 + size)),
        s * z * (z * moment - (1 + size)),
        moment,
    )


@inlined
def real_jump_exponent(z: float, m: float, s: float, mu: float, slope: float, B: float) -> float:
    """What co-jumps add each year for a real z, while B has this value. At mu = 0 it is J."""
    divisor = 1 - mu * (slope * z + B)
    if not divisor > 1e-9:
        return inf
    size = exp(m + 0.5 * s * s) / (1 - mu * slope) - 1
    return exp(z * (m + 0.5 * s * s * z)) / divisor - 1 - z * size
