"""Jumps in the price and in a square-root variance, as terms of the characteristic exponent."""

from math import exp, expm1, inf, sqrt

from custom_ops.kernels.affine.riccati import log_ratio_series
from custom_ops.kernels.compiling import helper, inlined
from custom_ops.kernels.vector.elementary import cexp, clog, csqrt, least, norm
from custom_ops.kernels.vector.lanes import Lanes, total, where_less
from custom_ops.kernels.vector.wide import pair

# Normal jumps in the log price, as a term of the characteristic exponent.
#
# A compensated jump of size N(m, s^2), at unit rate, adds to ``log E exp(z X)``
#
#     J = exp(z m + z^2 s^2 / 2) - 1 - z (exp(m + s^2 / 2) - 1).
#
# At a constant rate that is all. At the rate ``intensity v``, the Riccati equation's q becomes
# ``q - 2 intensity J``, whose real part is no smaller.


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
def real_jump_exponent(z: float, m: float, s: float) -> float:
    """J for a real z."""
    return expm1(z * (m + 0.5 * s * s * z)) - z * mean_jump(m, s)


# Jumps in a square-root variance, as a term of the characteristic exponent.
#
# The variance jumps by an exponential Z with the mean mu, and the log price by N(m + slope Z, s^2)
# (Duffie, Pan and Singleton, 2000). With B from `riccati`, such jumps at unit rate add
#
#     exp(z m + z^2 s^2 / 2) int dt / (c - mu B(t)) - tau (1 + z mean_jump),    c = 1 - mu slope z,
#
# where ``1 + mean_jump = exp(m + s^2 / 2) / (1 - mu slope)``. With h = mu / c the integral is
# ``(tau + h H) / c``, for
#
#     H = int B / (1 - h B) dt.


type Integral = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def damped_integral(q: Lanes, b: Lanes, s: float, tau: float, h: Lanes, B: Lanes) -> Integral:
    """H and its derivatives in b, s and h, given B at the maturity tau.

    With the d, D, r and y of `riccati.solve`, and w = y + h q D / 2,

        H = r (tau - D log(1 + w) / w) / (1 - h r).

    Since 1 + w = (1 + y) (1 - h B), the logarithm is the sum of two on their principal branches.
    """
    d = csqrt(b * b + s * q)
    p = b + d
    if not min(least(norm(p)), least(norm(d))) * tau**2 > 1e-5:
        return _integrate(q, b, s, tau, h)
    decay = cexp(-tau * d)
    D = (1.0 - decay) / d
    r = -q / p
    m = s * r
    g = 0.5 * (m + h * q)
    w = g * D

    ratio, ratio_w = log_ratio_series(w)
    if total(norm(w)) > 1e-4:
        one_plus_y, damping = 0.5 * (p - m * decay) / d, 1.0 - h * B
        direct = (clog(one_plus_y) + clog(damping)) / w
        ratio = where_less(norm(w), 1e-4, ratio, direct)
        ratio_w = where_less(norm(w), 1e-4, ratio_w, (1.0 / (one_plus_y * damping) - direct) / w)
    span = tau - D * ratio

    D_d = (tau * decay - D) / d
    d_b, d_s = b / d, 0.5 * q / d
    D_b, D_s = D_d * d_b, D_d * d_s
    w_b, w_s = g * D_b - 0.5 * m * D / d, g * D_s - 0.5 * d_s * D
    span_w = -D * ratio_w
    span_b, span_s = span_w * w_b - D_b * ratio, span_w * w_s - D_s * ratio

    damped = 1.0 / (1.0 - h * r)
    limit = r * damped  # of the integrand, after a long time
    H = limit * span
    H_b = limit * span_b - H * damped / d
    H_s = limit * (span_s + 0.5 * H / d)
    H_h = limit * (H + 0.5 * span_w * q * D)
    return H, H_b, H_s, H_h


@helper
def _integrate(q: Lanes, b: Lanes, s: float, tau: float, h: Lanes) -> Integral:
    """`damped_integral` by Runge-Kutta steps, for when its formula cancels.

    The integrand levels off once h B is near 1, which can be very soon. So the steps start short.
    """
    size = sqrt(total(norm(pair(0.0, 0.0) + q)))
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
            damped = 1.0 / (1.0 - h * x)
            in_B = weight * damped * damped
            H += weight * x * damped
            H_b, H_s, H_h = H_b + in_B * x_b, H_s + in_B * x_s, H_h + in_B * x * x
            B, B_b, B_s = B + weight * slope, B_b + weight * slope_b, B_s + weight * slope_s
            x, x_b = start + ahead * slope, start_b + ahead * slope_b
            x_s = start_s + ahead * slope_s
    return H, H_b, H_s, H_h


@inlined
def real_bound(
    z: float, tau: float, B: float, m: float, s: float, mu: float, slope: float
) -> float:
    """At least the jumps' term for a real z outside [0, 1], where B rises to its last value."""
    least_divisor = 1 - mu * (slope * z + B)
    if not least_divisor > 1e-9:
        return inf
    mean_jump = exp(m + 0.5 * s * s) / (1 - mu * slope) - 1
    return tau * (exp(z * (m + 0.5 * s * s * z)) / least_divisor - 1 - z * mean_jump)
