"""The terms of a characteristic exponent: a square-root variance's, and those of jumps."""

from math import atan2, cos, exp, expm1, inf, log, sin, sqrt

from custom_ops.kernels.compiling import helper, inlined
from custom_ops.kernels.vector.elementary import cexp, clog, csqrt, least, norm
from custom_ops.kernels.vector.lanes import Lanes, polynomial, total, where_less
from custom_ops.kernels.vector.wide import pair

# The Riccati equation of a square-root variance.
#
# With X the log of the price over its forward and z = 1/2 + iu, Heston's model has
#
#     log E exp(z X) = kappa_theta a + v B,      B' = -q/2 - b B + s B^2 / 2,      a' = B,
#
# where q = z (1 - z) = u^2 + 1/4, b = kappa - rho sigma z, s = sigma^2, and a = B = 0 at expiry.


_LOG1P = tuple((-1) ** n / (n + 1) for n in range(8))  # log(1 + y) / y, for |y| under 0.01
_LOG1P_SLOPE = tuple((-1) ** (n + 1) * (n + 1) / (n + 2) for n in range(7))

type Solution = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]


@inlined
def solve(q: Lanes, b: Lanes, s: float, tau: float, h: Lanes | None) -> Solution:
    """Return a and B at maturity tau, their derivatives in b, those in s, and that of a in h.

    With d = sqrt(b^2 + s q), D = (1 - exp(-d tau)) / d, r = -q / (b + d) and y = s r D / 2,

        B = -q D / (2 + 2y),      a = r (tau - D log(1 + y) / y).

    This form never divides by s, and its logarithm stays on the principal branch.

    Co-jumps need G = B / (1 - h B) and its integral H over time. Given an h, those take the places
    of B and a. With w = y + h q D / 2,

        G = -q D / (2 + 2w),      H = r (tau - D log(1 + w) / w) / (1 - h r).

    Since 1 + w = (1 + y) (1 - h B), that logarithm is the sum of two on their principal branches.
    """
    d = csqrt(b * b + s * q)
    p = b + d
    if not min(least(norm(p)), least(norm(d))) * tau**2 > 1e-5:
        return _integrate(q, b, s, tau, pair(0.0, 0.0) if h is None else h)
    decay = cexp(-tau * d)
    D = (1.0 - decay) / d
    r = -q / p
    m = s * r
    one_plus_y = 0.5 * (p - m * decay) / d
    G = -0.5 * q * D / one_plus_y
    g, one_plus_w, limit, rate = 0.5 * m, one_plus_y, r, d  # G tends to the limit
    if h is not None:
        damping, at_limit = 1.0 - h * G, 1.0 - h * r
        g, one_plus_w, G = g + 0.5 * h * q, one_plus_y * damping, G / damping
        limit, rate = r / at_limit, d * at_limit
    w = g * D

    ratio, ratio_w = polynomial(w, _LOG1P), polynomial(w, _LOG1P_SLOPE)
    if total(norm(w)) > 1e-4:
        direct = (clog(one_plus_y) if h is None else clog(one_plus_y) + clog(damping)) / w
        ratio = where_less(norm(w), 1e-4, ratio, direct)
        ratio_w = where_less(norm(w), 1e-4, ratio_w, (1.0 / one_plus_w - direct) / w)
    H, span_w = limit * (tau - D * ratio), -D * ratio_w

    D_d = (tau * decay - D) / d
    d_b, d_s = b / d, 0.5 * q / d
    D_b, D_s = D_d * d_b, D_d * d_s
    w_b, w_s = g * D_b - 0.5 * m * D / d, g * D_s - 0.5 * d_s * D
    H_b = limit * (span_w * w_b - D_b * ratio) - H / rate
    H_s = limit * (span_w * w_s - D_s * ratio + 0.5 * (H / d))
    G_b = -(0.5 * q * D_b + G * w_b) / one_plus_w
    G_s = -(0.5 * q * D_s + G * w_s) / one_plus_w
    return H, G, H_b, G_b, H_s, G_s, limit * (H + 0.5 * span_w * q * D)


@helper
def _integrate(q: Lanes, b: Lanes, s: float, tau: float, h: Lanes) -> Solution:
    """`solve` by Runge-Kutta steps, for when d or b + d is so near zero that its formula cancels.

    That takes a tiny sigma with kappa <= 0, or a maturity of hours, and the equation is then mild.
    But G levels off once h B is near 1, which can be very soon. So the steps start short.
    """
    size = sqrt(total(norm(q)))
    speed = sqrt(total(norm(b)) + s * size) * tau
    longest = tau / (8 + 100 * speed if speed < 1000 else 100_000)
    onset = max(1 / (sqrt(total(norm(h))) * size + 1 / tau), 1e-12 * tau)
    B = B_b = B_s = H = H_b = H_s = H_h = pair(0.0, 0.0)
    t = 0.0
    while t < tau:
        end = min(t + min(longest, 0.02 * (t + onset)), tau)
        dt, t = end - t, end
        x, x_b, x_s = start, start_b, start_s = B, B_b, B_s
        for weight, ahead in ((dt / 6, dt / 2), (dt / 3, dt / 2), (dt / 3, dt), (dt / 6, 0.0)):
            slope = (0.5 * s * x - b) * x - 0.5 * q
            slope_b = (s * x - b) * x_b - x
            slope_s = (s * x - b) * x_s + 0.5 * x * x
            gain = 1.0 / (1.0 - h * x)
            in_B = weight * gain * gain
            H += weight * x * gain
            H_b, H_s, H_h = H_b + in_B * x_b, H_s + in_B * x_s, H_h + in_B * x * x
            B, B_b, B_s = B + weight * slope, B_b + weight * slope_b, B_s + weight * slope_s
            x, x_b = start + ahead * slope, start_b + ahead * slope_b
            x_s = start_s + ahead * slope_s
    gain = 1.0 / (1.0 - h * B)
    return H, B * gain, H_b, B_b * gain * gain, H_s, B_s * gain * gain, H_h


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


# Jumps in the price, and co-jumps in a square-root variance, as terms of ``log E exp(z X)``.
#
# A compensated jump of size N(m, s^2) in the log price, at unit rate, adds each year
#
#     J = exp(z m + z^2 s^2 / 2) - 1 - z (exp(m + s^2 / 2) - 1).
#
# At a constant rate that is all. At the rate ``intensity v``, the q of `riccati` becomes
# ``q - 2 intensity J``, whose real part is no smaller.
#
# In a co-jump the variance jumps by an exponential Z with the mean mu, and the log price by
# N(m + slope Z, s^2) (Duffie, Pan and Singleton, 2000). Such jumps at unit rate add, over tau
# years,
#
#     exp(z m + z^2 s^2 / 2) int dt / (c - mu B(t)) - tau (1 + z size),      c = 1 - mu slope z,
#
# where ``1 + size = exp(m + s^2 / 2) / (1 - mu slope)``. With h = mu / c the integral is
# ``(tau + h H) / c``, for the H of `riccati.solve`.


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
