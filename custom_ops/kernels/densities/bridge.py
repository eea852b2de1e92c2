"""A square-root variance over one step: its bridge, and the density of its end."""

from math import exp, expm1, inf, lgamma, log, nan, pi, sqrt, tan

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.vector.elementary import cexp, clog, csqrt, least, norm
from custom_ops.kernels.vector.lanes import Lanes, as_complex, fabs, pair, polynomial, where_less
from custom_ops.kernels.vector.lanes import sqrt as lanes_sqrt

# The modified Bessel function of complex argument, in a form that has no branch cut.
#
#     H(b, q) = sum_k q^k / (k! Gamma(b + k)) = (z / 2)^(1 - b) I_(b-1)(z),      q = z^2 / 4.
#
# Errors are about 1e-10 of H(b, |q|), which is what an integral through a saddle point needs. They
# are not small beside H itself where q is large and near the negative axis.


type Floats = NDArray[np.float64]

_SWITCH = (25.0**2 / 4) ** 2  # |q|^2 at |z| = 25, where the series gives way to Debye's expansion
_TERMS = 42
_ORDERS = 8
_DEBYE_TERMS = 3 * _ORDERS - 2
_SERIES, _DEBYE, _GAMMA = 0, 2, 4  # rows of the table; each is followed by its derivative in b


def _debye_polynomials() -> Floats:
    """Row k holds the coefficients of p^k, p^(k+2), ... in Debye's polynomial U_k(p)."""
    rows, p, u = np.zeros((_ORDERS, _ORDERS)), Polynomial([0, 1]), Polynomial([1])
    for k in range(_ORDERS):
        rows[k, : k + 1] = u.coef[k::2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return rows


_U = _debye_polynomials()


@helper
def new_table() -> Floats:
    """Room for what `tabulate` writes."""
    return np.empty((6, _TERMS))


@helper
def tabulate(table: Floats, b: float) -> None:
    """Store the coefficients of both expansions, which depend on b alone."""
    term, slope = 1.0, 0.0
    for k in range(_TERMS):
        table[_SERIES, k], table[_SERIES + 1, k] = term, term * slope
        table[_DEBYE, k] = table[_DEBYE + 1, k] = 0.0
        term /= (k + 1) * (b + k)
        slope -= 1 / (b + k)
    power, slope = 1.0, 0.0
    for j in range(_ORDERS):
        for k in range(j, _ORDERS):
            table[_DEBYE, k + 2 * j] += _U[k, j] * power
            table[_DEBYE + 1, k + 2 * j] += _U[k, j] * slope
        power, slope = power * (b - 1) ** 2, (2 * j + 2) * power * (b - 1)
    table[_GAMMA, 0], table[_GAMMA + 1, 0] = lgamma(b), _digamma(b)


@helper
def _digamma(x: float) -> float:
    shift = 0.0
    for _ in range(12):
        shift += 1 / x
        x += 1
    y = 1 / (x * x)
    return log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240))) - shift


@inlined
def root(z: Lanes) -> Lanes:
    """The principal square root in the whole plane, taking the negative axis from below."""
    large = lanes_sqrt(0.5 * (lanes_sqrt(norm(z)) + fabs(z.real)))
    small = 0.5 * z.imag / large
    left = as_complex(fabs(small), where_less(0.0, z.imag, large, -large))
    return where_less(z.real, 0.0, left, as_complex(large, small))


@inlined
def _horner(table: Floats, row: int, terms: int, x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A tabulated polynomial, with its derivatives in x and in b."""
    value = by_x = by_b = 0.0 * x
    for k in range(terms - 1, -1, -1):
        by_x = by_x * x + value
        value = value * x + table[row, k]
        by_b = by_b * x + table[row + 1, k]
    return value, by_x, by_b


@inlined
def bessel(table: Floats, b: float, q: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """An exponent E, and H and its derivatives in q and b, each divided by exp(E)."""
    size, zero = norm(q), 0.0 * q
    exponent = value = by_q = by_b = zero
    largest = -least(-size)
    if least(size) < _SWITCH:
        terms = int(10 + 2.5 * sqrt(sqrt(largest))) if largest < _SWITCH else _TERMS
        value, by_q, by_b = _horner(table, _SERIES, terms, q)
        by_b -= table[_GAMMA + 1, 0] * value
        exponent = zero - table[_GAMMA, 0]
    if not largest < _SWITCH:
        nu = b - 1
        R = root(nu * nu + 4.0 * q)
        x = 1.0 / R
        level = clog(0.5 * (nu + R))
        series, series_x, series_b = _horner(table, _DEBYE, _DEBYE_TERMS, x)
        # The expansion blows up at the turning points z = +-i nu, where H is negligible.
        scale = where_less(norm(R * R * R), 4 * (nu * nu) ** 2, zero, csqrt(x * (0.5 / pi)))
        bend = x * x * (0.5 * series + x * series_x)
        exponent = where_less(size, _SWITCH, exponent, R - nu * level)
        value = where_less(size, _SWITCH, value, scale * series)
        by_q = where_less(size, _SWITCH, by_q, 2.0 * scale * (series / (nu + R) - bend))
        by_b = where_less(size, _SWITCH, by_b, scale * (series_b - level * series - nu * bend))
    return exponent, value, by_q, by_b


# The transform of the integral I of a square-root variance, given its two ends v and v'.
#
# Broadie and Kaya's formula is E exp(s I) = exp(G(w) - G(w0)), where w0 = (kappa dt / 2)^2,
# w = w0 - s (sigma dt)^2 / 2 and
#
#     G(w) = b log S - A C + log H(b, Q S^2),      S = r / sinh r,      C = r coth r,      r^2 = w.
#
# Here b = 2 kappa theta / sigma^2, A = 2 (v + v') / (sigma^2 dt), Q = 4 v v' / (sigma^2 dt)^2, and
# H is defined below. Only log S has a branch to follow, and the singularities are at w = -(n pi)^2.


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


# The non-central chi-square density of a square-root variance after a step.
#
# With b = 2 kappa theta / sigma^2, e = exp(-kappa dt), c = 2 kappa / (sigma^2 (1 - e)) and H as in
# `bridge`, the density of v' is
#
#     c (c v')^(b - 1) exp(-c (e v + v')) H(b, c^2 e v v').


LARGEST_TERM = 1e9
"""Terms larger than this cancel with a rounding error near 1e-6, so the result is NaN instead."""


@kernel
def variance_logp(
    v_next: Floats, v: Floats, dt: Floats, parameters: Floats
) -> tuple[Floats, Floats]:
    """Log densities, and their derivatives in v_next, v, kappa, theta and sigma as rows.

    `parameters` holds kappa, theta and sigma, either once or for one step after another.
    """
    n = len(v)
    if len(v_next) != n or len(dt) != n or len(parameters) not in (3, 3 * n):
        raise ValueError("v_next, v and dt must be equally long, with three parameters")
    logp, jacobian = np.full(n, nan), np.full((5, n), nan)
    table, tabulated = new_table(), nan
    for i in range(n):
        at = 3 * i if len(parameters) > 3 else 0
        kappa, theta, sigma = parameters[at], parameters[at + 1], parameters[at + 2]
        b = 2 * kappa * theta / sigma**2
        if not (0 < b < inf and sigma > 0 and dt[i] > 0 and v[i] >= 0):
            continue
        if v_next[i] < 0:
            logp[i] = -inf
            continue
        if b != tabulated:
            tabulate(table, b)
            tabulated = b

        decay, gap = exp(-kappa * dt[i]), -expm1(-kappa * dt[i])
        c = 2 * kappa / (sigma**2 * gap)
        start, end = c * decay * v[i], c * v_next[i]
        if not start + end + b * log(1 + b) < LARGEST_TERM:
            continue
        exponent, value, by_q, by_b = bessel(table, b, pair(start * end, 0.0))
        h, log_end = value.real[0], log(end)
        power = 0.0 if b == 1 else (b - 1) * log_end
        logp[i] = exponent.real[0] - start - end + power + log(c * h)

        slope = by_q.real[0] / h
        by_start = slope * end - 1
        by_log_c = b + start * by_start + end * (slope * start - 1)
        by_log_b = b * (log_end + by_b.real[0] / h)
        jacobian[0, i] = c * (slope * start - 1) + (b - 1) / v_next[i]
        jacobian[1, i] = c * decay * by_start
        jacobian[2, i] = (by_log_b + by_log_c) / kappa - dt[i] * (
            by_log_c * decay / gap + start * by_start
        )
        jacobian[3, i] = by_log_b / theta
        jacobian[4, i] = -2 * (by_log_b + by_log_c) / sigma
    return logp, jacobian
