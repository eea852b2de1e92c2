"""The Riccati equation of a square-root variance.

With X the log of the price over its forward and z = 1/2 + iu, Heston's model has

    log E exp(z X) = kappa_theta a + v B,      B' = -q/2 - b B + s B^2 / 2,      a' = B,

where q = z (1 - z) = u^2 + 1/4, b = kappa - rho sigma z, s = sigma^2, and a = B = 0 at expiry.
"""

from math import atan2, cos, exp, expm1, inf, log, sin, sqrt

from custom_ops.kernels.compiling import helper, inlined
from custom_ops.kernels.vector.elementary import cexp, clog, csqrt, least, norm
from custom_ops.kernels.vector.lanes import Lanes, polynomial, total, where_less
from custom_ops.kernels.vector.wide import pair

_LOG1P = tuple((-1) ** n / (n + 1) for n in range(8))  # log(1 + y) / y
_LOG1P_SLOPE = tuple((-1) ** (n + 1) * (n + 1) / (n + 2) for n in range(7))

type Solution = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]


@inlined
def solve(q: Lanes, b: Lanes, s: float, tau: float) -> Solution:
    """Return a, B, their derivatives in b, and their derivatives in s, at maturity tau.

    With d = sqrt(b^2 + s q), D = (1 - exp(-d tau)) / d, r = -q / (b + d) and y = s r D / 2,

        B = -q D / (2 + 2y),      a = r (tau - D log(1 + y) / y).

    This form never divides by s, and its logarithm stays on the principal branch.
    """
    d = csqrt(b * b + s * q)
    p = b + d
    if not min(least(norm(p)), least(norm(d))) * tau**2 > 1e-5:
        return _integrate(q, b, s, tau)
    decay = cexp(-tau * d)
    D = (1.0 - decay) / d
    r = -q / p
    m = s * r
    y = 0.5 * m * D
    one_plus_y = 0.5 * (p - m * decay) / d
    B = -0.5 * q * D / one_plus_y

    ratio, ratio_y = log_ratio_series(y)
    if total(norm(y)) > 1e-4:
        direct = clog(one_plus_y) / y
        ratio = where_less(norm(y), 1e-4, ratio, direct)
        ratio_y = where_less(norm(y), 1e-4, ratio_y, (1.0 / one_plus_y - direct) / y)
    span = tau - D * ratio

    D_d = (tau * decay - D) / d
    d_b, d_s = b / d, 0.5 * q / d
    D_b, D_s = D_d * d_b, D_d * d_s
    y_b, y_s = 0.5 * m * (D_b - D / d), 0.5 * (m * D_s - d_s * D)
    a_b = -r * (span / d + D_b * ratio + D * ratio_y * y_b)
    a_s = r * (0.5 * r * span / d - D_s * ratio - D * ratio_y * y_s)
    B_b = -(0.5 * q * D_b + B * y_b) / one_plus_y
    B_s = -(0.5 * q * D_s + B * y_s) / one_plus_y
    return r * span, B, a_b, B_b, a_s, B_s


@inlined
def log_ratio_series(y: Lanes) -> tuple[Lanes, Lanes]:
    """``log(1 + y) / y`` and its derivative, for |y| under 0.01."""
    return polynomial(y, _LOG1P), polynomial(y, _LOG1P_SLOPE)


@helper
def _integrate(q: Lanes, b: Lanes, s: float, tau: float) -> Solution:
    """`solve` by Runge-Kutta steps, for when d or b + d is so near zero that its formula cancels.

    That takes a tiny sigma with kappa <= 0, or a maturity of hours, and the equation is then mild.
    """
    speed = sqrt(total(norm(b)) + s * sqrt(total(norm(pair(0.0, 0.0) + q)))) * tau
    steps = 8 + int(100 * speed) if speed < 1000 else 100_000
    h = tau / steps
    a = B = a_b = B_b = a_s = B_s = pair(0.0, 0.0)
    for _ in range(steps):
        x, x_b, x_s = start, start_b, start_s = B, B_b, B_s
        for weight, ahead in ((h / 6, h / 2), (h / 3, h / 2), (h / 3, h), (h / 6, 0.0)):
            slope = (0.5 * s * x - b) * x - 0.5 * q
            slope_b = (s * x - b) * x_b - x
            slope_s = (s * x - b) * x_s + 0.5 * x * x
            a, a_b, a_s = a + weight * x, a_b + weight * x_b, a_s + weight * x_s
            B, B_b, B_s = B + weight * slope, B_b + weight * slope_b, B_s + weight * slope_s
            x, x_b = start + ahead * slope, start_b + ahead * slope_b
            x_s = start_s + ahead * slope_s
    return a, B, a_b, B_b, a_s, B_s


@helper
def solve_real(q: float, b: float, s: float, tau: float) -> tuple[float, float]:
    """a and B for a real z outside [0, 1], or infinities if that moment has exploded by tau.

    They only serve as upper bounds, so where the formula for a cancels, tau B stands in for it.
    """
    square = b * b + s * q
    d = sqrt(abs(square))
    if square >= 0:
        sine = tau if d * tau < 1e-12 else -expm1(-d * tau) / d
        level, growth = 0.5 * (1 + exp(-d * tau) + b * sine), d * tau
    elif d * tau / 2 < atan2(d, -b):
        sine = 2 * sin(d * tau / 2) / d
        level, growth = cos(d * tau / 2) + 0.5 * b * sine, 0.0
    else:
        return inf, inf
    if not level > 1e-9:
        return inf, inf
    B = -0.5 * q * sine / level
    return (tau * B if s * tau * B < 1e-6 else (b * tau - growth - 2 * log(level)) / s), B
