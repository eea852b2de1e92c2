"""The transform of the integral I of a square-root variance, given its two ends v and v'.

Broadie and Kaya's formula is E exp(s I) = exp(G(w) - G(w0)), where w0 = (kappa dt / 2)^2,
w = w0 - s (sigma dt)^2 / 2 and

    G(w) = b log S - A C + log H(b, Q S^2),      S = r / sinh r,      C = r coth r,      r^2 = w.

Here b = 2 kappa theta / sigma^2, A = 2 (v + v') / (sigma^2 dt), Q = 4 v v' / (sigma^2 dt)^2, and H
is as in `bessel`. Only log S has a branch to follow, and the singularities are at w = -(n pi)^2.
"""

from math import exp, log, pi, sqrt, tan

from custom_ops.kernels.compiling import helper, inlined
from custom_ops.kernels.densities.bridge import Floats, bessel, root
from custom_ops.kernels.vector.elementary import cexp, clog, least, norm
from custom_ops.kernels.vector.lanes import Lanes, polynomial, where_less


def _taylor(terms: int) -> tuple[float, ...]:
    """The coefficients of L = -(log S)' = (C - 1) / 2w, from 4 w L' + 6 L + 4 w L^2 = 1."""
    c = [1 / 6]
    for n in range(1, terms):
        c.append(-2 * sum(x * y for x, y in zip(c, reversed(c), strict=True)) / (2 * n + 3))
    return tuple(c)


_L = _taylor(16)
_LOG_S = tuple(-c / (n + 1) for n, c in enumerate(_L))


@inlined
def _hyperbolic(w: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log S, S^2 and L, for w on or below the real axis."""
    size = norm(w)
    log_S = square = L = 0.0 * w
    if least(size) < 1.0:
        log_S, L = w * polynomial(w, _LOG_S), polynomial(w, _L)
        C = 1.0 + 2.0 * w * L
        square = C * C - w
    if not least(-size) > -1.0:
        r = root(w)
        decay = cexp(-2.0 * r)
        ratio = 2.0 * r / (1.0 - decay)
        # The angle of this ratio stays within (-pi, pi / 2), so all the winding is in r.
        log_S = where_less(size, 1.0, log_S, clog(ratio) - r)
        square = where_less(size, 1.0, square, ratio * ratio * decay)
        L = where_less(size, 1.0, L, 0.5 * (ratio - r - 1.0) / w)
    return log_S, square, L


@inlined
def transform(
    table: Floats, w: Lanes, A: float, Q: float, b: float
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """An exponent E, and exp(G - E) with the derivatives of exp(G) in w, A, Q and b over exp(E)."""
    log_S, square, L = _hyperbolic(w)
    C = 1.0 + 2.0 * w * L
    exponent, value, by_q, by_b = bessel(table, b, Q * square)
    by_Q = by_q * square
    by_w = (A * (C * L - 0.5) - b * L) * value - 2.0 * Q * L * by_Q
    return exponent - A * C + b * log_S, value, by_w, -C * value, by_Q, by_b + log_S * value


@inlined
def _slopes(w: float, A: float, Q: float, b: float) -> tuple[float, float]:
    """-G'(w) and G''(w) for real w, roughly: they only place the contour."""
    if abs(w) < 0.01:
        L, L_w = 1 / 6 - w / 90 + w * w / 945, -1 / 90 + 2 * w / 945
        C = 1 + 2 * w * L
    else:
        r = sqrt(abs(w))
        C = r / tan(r) if w < 0 else r * (2 / (1 - exp(-2 * r)) - 1)
        L = (C - 1) / (2 * w)
        L_w = (0.5 - (C + 2) * L) / (2 * w)
    C_w = 0.5 - C * L
    zz = 4 * Q * max(C * C - w, 0.0)
    # z I_b / I_(b-1) by one exact step of its continued fraction, which matters for small b.
    radius = sqrt((b + 1.5) ** 2 + zz)
    inner = zz / (b + 0.5 + radius)
    ratio = zz / (2 * b + inner)
    ratio_log_z = ratio * (2 - inner * (2 - inner / radius) / (2 * b + inner))
    slope = A * C_w + (b + ratio) * L
    return slope, A * (C_w * L + C * L_w) - (b + ratio) * L_w + L * L * ratio_log_z


@helper
def saddle(eta: float, centre: float, A: float, Q: float, b: float) -> tuple[float, float, float]:
    """Roughly minimise G(centre - p^2) - eta p over real p, for eta >= 0.

    Returns p, its distance from the first singularity, and the second derivative there.
    """
    pole = sqrt(centre + pi * pi)
    curvature = 2 * _slopes(centre, A, Q, b)[0]
    if eta * eta < 0.01 * curvature and eta < 0.1 * curvature * pole:
        return 0.0, pole, curvature
    # The log of the slope is nearly linear in the log of these odds, at both ends.
    odds = eta / (curvature * pole)
    odds = min(odds, 3 * sqrt(odds))
    p, gap = 0.0, pole
    for _ in range(40):
        gap = pole / (1 + odds)
        p = odds * gap
        slope, bend = _slopes(centre - p * p, A, Q, b)
        curvature = 2 * slope + 4 * p * p * bend
        slope *= 2 * p
        step = log(eta / slope) * slope * pole / (curvature * p * gap)
        if not (abs(step) > 0.3 or (slope - eta) ** 2 > 0.01 * curvature):
            break
        odds *= exp(max(-2.0, min(2.0, step)))
    return p, gap, curvature
