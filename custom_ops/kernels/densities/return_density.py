"""The density of Heston's log return, given the variance at both ends of the step.

Given also the integrated variance I, y = return - mu dt - rho (v' - v - kappa theta dt) / sigma is
normal with mean (rho kappa / sigma - 1/2) I and variance (1 - rho^2) I. Completing the square in
its transform, with G as in `bridge`, gives the density

    exp(tilt y - G(w0)) / unit * J,      J = 1 / (2 pi i) int exp(G(centre - p^2) - eta p) dp,

where tilt = (rho kappa / sigma - 1/2) / (1 - rho^2), unit = sigma dt sqrt(1 - rho^2) / 2,
centre = w0 + (tilt unit)^2 and eta = |y| / unit. Times the density of v', this is equation 39 of
Lamoureux and Paseka (2009).

J is a trapezoid sum on a hyperbola through the saddle point. Nothing cancels there even on a crash
day, and the nodes spread out exponentially, which follows the slow decay when v is near zero.
"""

from math import atan2, cos, inf, log, nan, pi, sin, sqrt

import numpy as np

from custom_ops.kernels.compiling import inlined, kernel
from custom_ops.kernels.densities.bridge import (
    LARGEST_TERM,
    Floats,
    new_table,
    saddle,
    tabulate,
    transform,
)
from custom_ops.kernels.vector.elementary import cexp, cis, exp, norm
from custom_ops.kernels.vector.lanes import polynomial, total, where_less
from custom_ops.kernels.vector.wide import WIDTH, lane_numbers, pair

type Result = tuple[float, float, float, float, float, float, float]

_DIGITS = 24.0  # minus the log of the error that the first step length aims at
# Every second node resolves a Gaussian peak to only a quarter of the digits, and must agree.
_PEAK_DIGITS = 40.0
_NEGLIGIBLE = 1e-10
_AGREEMENT = 1e-4  # between the sum and every second node of it, whose error is about the root
_MOST_NODES = 600
_SINH = (1.0, 1 / 6, 1 / 120, 1 / 5040, 1 / 362880)
_FAILED = (nan,) * 7


@inlined
def _invert(
    table: Floats, eta: float, centre: float, w0: float, A: float, Q: float, b: float
) -> Result:
    """log J - G(w0), with its derivatives in eta, centre, w0, A, Q and b.

    G(w0) is taken in the lane before the first node, where it costs next to nothing.
    """
    start, gap, curvature = saddle(eta, centre, A, Q, b)
    # Far out the integrand decays in a sector, and this is near the middle of it.
    angle = 0.4 * atan2(eta, A + b)
    across, up = gap * sin(angle), gap * cos(angle)
    # With little variance the sum is only about A + b of its terms.
    digits = _DIGITS + log(1 + 1 / (A + b))
    # One term resolves the Gaussian peak and the other keeps clear of the singularity.
    step = 2 * pi / (sqrt(2 * _PEAK_DIGITS * curvature) * up + digits / 0.65)
    signs = cis(pi * lane_numbers()).real

    for _ in range(3):
        mass = alternating = by_eta = by_centre = by_A = by_Q = by_b = 0.0 * signs
        peak = G = G_w = G_A = G_Q = G_b = 0.0
        ended = False
        for first in range(-1, _MOST_NODES, WIDTH):
            t = (lane_numbers() + first) * step
            grown = exp(t)
            cosh = 0.5 * (grown + 1.0 / grown)
            sinh = where_less(t, 0.1, t * polynomial(t * t, _SINH), grown - cosh)
            p = pair(start + across * sinh * sinh / (cosh + 1.0), up * sinh)
            w = where_less(t, 0.0, pair(w0, 0.0), centre - p * p)
            exponent, f, f_w, f_A, f_Q, f_b = transform(table, w, A, Q, b)
            if first < 0:
                h = f.real[0]
                G = exponent.real[0] + log(h)
                G_w, G_A = f_w.real[0] / h, f_A.real[0] / h
                G_Q, G_b = f_Q.real[0] / h, f_b.real[0] / h
                peak = exponent.real[1] - eta * start
            weight = cexp(exponent - eta * p - peak) * pair(up * cosh, -across * sinh)
            weight *= where_less(t, 0.5 * step, 0.5, 1.0)
            weight = where_less(t, 0.0, pair(0.0, 0.0), weight)
            term = weight * f
            mass += term.real
            alternating += signs * term.real
            by_eta -= (term * p).real
            by_centre += (weight * f_w).real
            by_A += (weight * f_A).real
            by_Q += (weight * f_Q).real
            by_b += (weight * f_b).real
            # Two nodes, since one may fall on a zero of the Bessel function.
            size = norm(term)
            if not size[WIDTH - 1] + 1e-6 * size[WIDTH - 2] > (_NEGLIGIBLE * total(mass)) ** 2:
                ended = True
                break
        J = total(mass)
        if not (ended and abs(J) < inf):
            break
        if abs(total(alternating)) < _AGREEMENT * J:
            if not eta * start < LARGEST_TERM:
                break
            return (
                peak + log(J * step / pi) - G,
                total(by_eta) / J,
                total(by_centre) / J,
                -G_w,
                total(by_A) / J - G_A,
                total(by_Q) / J - G_Q,
                total(by_b) / J - G_b,
            )
        step /= 2
    return _FAILED


@kernel
def return_logp(
    log_return: Floats, v_next: Floats, v: Floats, dt: Floats, parameters: Floats
) -> tuple[Floats, Floats]:
    """Log densities, and their derivatives in log_return, v_next, v and the parameters as rows.

    `parameters` holds mu, kappa, theta, sigma and rho, either once or for one step after another.
    """
    n = len(v)
    if (
        len(log_return) != n
        or len(v_next) != n
        or len(dt) != n
        or len(parameters) not in (5, 5 * n)
    ):
        raise ValueError("log_return, v_next, v and dt must be equally long, with five parameters")
    logp, jacobian = np.full(n, nan), np.full((8, n), nan)
    table, tabulated = new_table(), nan
    for i in range(n):
        at = 5 * i if len(parameters) > 5 else 0
        mu, kappa, theta = parameters[at], parameters[at + 1], parameters[at + 2]
        sigma, rho, tau = parameters[at + 3], parameters[at + 4], dt[i]
        b, free = 2 * kappa * theta / sigma**2, (1 - rho) * (1 + rho)
        if not (b > 0 and sigma > 0 and free > 0 and tau > 0 and v[i] >= 0 and v_next[i] >= 0):
            continue
        c = 2 / (sigma**2 * tau)
        A, Q, w0 = c * (v[i] + v_next[i]), c * c * v[i] * v_next[i], (kappa * tau / 2) ** 2
        shock = (v_next[i] - v[i] - kappa * theta * tau) / sigma
        y = log_return[i] - mu * tau - rho * shock
        tilt, unit = (rho * kappa / sigma - 0.5) / free, 0.5 * sigma * tau * sqrt(free)
        eta, offset = abs(y) / unit, (tilt * unit) ** 2
        if not (A + b) * (1 + sqrt(w0)) + b * log(1 + b) + abs(tilt * y) < LARGEST_TERM:
            continue
        if b != tabulated:
            tabulate(table, b)
            tabulated = b

        inverted = _invert(table, eta, w0 + offset, w0, A, Q, b)
        log_ratio, by_eta, by_centre, by_w0, by_A, by_Q, by_b = inverted
        logp[i] = log_ratio + tilt * y - log(unit)

        by_log_b = b * by_b
        by_y = tilt + (by_eta if y > 0 else -by_eta) / unit
        by_tilt = y + 2 * by_centre * tilt * unit * unit
        by_log_unit = 2 * by_centre * offset - by_eta * eta - 1
        by_change = -by_y * rho / sigma
        jacobian[0, i] = by_y
        jacobian[1, i] = c * (by_A + c * v[i] * by_Q) + by_change
        jacobian[2, i] = c * (by_A + c * v_next[i] * by_Q) - by_change
        jacobian[3, i] = -tau * by_y
        jacobian[4, i] = (
            (by_log_b + 2 * w0 * (by_centre + by_w0)) / kappa
            + by_tilt * rho / (sigma * free)
            - by_change * theta * tau
        )
        jacobian[5, i] = by_log_b / theta - by_change * kappa * tau
        jacobian[6, i] = (
            by_log_unit
            - 2 * (by_log_b + A * by_A + 2 * Q * by_Q)
            + rho * (by_y * shock - by_tilt * kappa / (sigma * free))
        ) / sigma
        jacobian[7, i] = (
            by_tilt * (kappa / sigma + 2 * rho * tilt) - by_log_unit * rho
        ) / free - by_y * shock
    return logp, jacobian
