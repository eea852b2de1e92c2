"""Yoon's approximations of the generalised Black-Scholes formula, with derivatives.

The last variance V has its exact law. The integrated variance I is taken to be gamma, with its
exact mean and variance, and M = (V - v - kappa theta tau + kappa I) / sigma. Given those, the
option has Merton's price on the forward exp(rho M - rho^2 I / 2), with the variance (1 - rho^2) I.

The first scheme takes I and V as independent. The second mixes that law with the one in which
they have the same rank, in the proportion that gives their exact correlation.
"""

from math import ceil, erfc, exp, inf, lgamma, log, sqrt

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import ndtri

from custom_ops.kernels.black import unspanned
from custom_ops.kernels.compiling import helper, kernel
from custom_ops.kernels.grouping import Floats, Indices
from custom_ops.kernels.papers.gbs import merton
from custom_ops.kernels.vector.elementary import (
    Dual,
    chain,
    constant,
    exponential,
    exprel,
    over,
    times,
    variable,
)
from custom_ops.kernels.vector.lanes import WIDTH, load, pair, store

# The fixed points over which Yoon's gamma schemes average.
#
# A point is a pair of normal scores, for the integrated variance and for the last variance. The
# first `INDEPENDENT` are a Fibonacci lattice. They are spread wider than a normal and weighted
# back, so that they reach the tails and the integrand vanishes at the lattice's edges. The rest lie
# on the diagonal, for the two variables coupled as closely as they can be.


INDEPENDENT, _GENERATOR, _COUPLED = 144, 89, 40
_REACH, _STRETCH = 4.75, 1.5

SCORES = _REACH * chebpts1(20)
"""Where quantiles are computed. A polynomial carries their roots to the points."""


def points(shift: tuple[float, float] = (0.5, 0.5)) -> Floats:
    """A column for each point: its weight, then each variable's weights on the `SCORES`.

    The lattice is moved by `shift` cells. Random ones give the standard error.
    """
    index, size = np.arange(INDEPENDENT), INDEPENDENT
    lattice = (np.outer([1, _GENERATOR], index) + np.reshape(shift, (2, 1))) / size % 1
    wide = _STRETCH * ndtri(lattice)
    line = np.linspace(-_REACH, _REACH, _COUPLED)
    weights = np.exp(-(wide**2).sum(axis=0) * (1 - _STRETCH**-2) / 2), np.exp(-(line**2) / 2)
    degree, scores = len(SCORES) - 1, np.hstack([wide, [line, line]])
    inverse = np.linalg.inv(chebvander(SCORES / _REACH, degree))
    bases = chebvander(np.clip(scores / _REACH, -1, 1), degree) @ inverse
    return np.vstack([np.hstack([w / w.sum() for w in weights]), bases[0].T, bases[1].T])


POINTS = points()


# Quantiles of the gamma law whose shape is a plus a Poisson count of mean mu.
#
# That is half a non-central chi-square, and the plain gamma at mu = 0. With p and P the Poisson
# probabilities and their running sum, and g_k = e^-x x^(a+k) / Gamma(a + k + 1),
#
#     F = sum g_k P_k,      x dF/dx = sum (a + k) g_k p_k,      dF/dmu = -sum g_k p_k.


MAX_MEAN = 1e7
"""The series grow as the root of a + mu."""


@helper
def root_quantiles(a: float, mu: float, scores: Floats) -> Floats:
    """The root of the quantile at each normal score, and its derivatives in a and mu, as rows."""
    first = int(max(mu - 9 * sqrt(mu) - 5, 0.0))
    poisson = np.empty((2, int(mu + 9 * sqrt(mu)) + 25 - first))
    chance, running = exp(first * log(mu + 1e-300) - mu - lgamma(first + 1.0)), 0.0
    for i in range(poisson.shape[1]):
        running += chance
        poisson[0, i], poisson[1, i] = chance, running
        chance *= mu / (first + i + 1)
    poisson /= running

    out, mean, variance = np.empty((3, len(scores))), a + mu, a + 2 * mu
    for j, z in enumerate(scores):
        below, above = erfc(-z / sqrt(2.0)) / 2, erfc(z / sqrt(2.0)) / 2
        low = (log(below) + lgamma(a + 1)) / a - 1e-3
        high = log(mean + 12 * sqrt(variance) + 40)
        # Wilson and Hilferty's cube, then Newton's steps for logit F in y = log x.
        spread = sqrt(variance) / (3 * mean)
        y = min(max(log(mean) + 3 * log(max(1 + spread * (z - spread), 0.1)), low), high)
        F = F_y = F_a = F_mu = 0.0
        for _ in range(100):
            F, F_y, F_a, F_mu = _series(y, a, first, poisson)
            low, high = (y, high) if below > F else (low, y)
            miss = np.log(F / (1 - F)) - log(below / above)
            y -= miss * F * (1 - F) / F_y
            if abs(miss) < 1e-6:
                break
            if not low < y < high:
                y = max((low + high) / 2, high - 1) if F >= 1 - 1e-9 else (low + high) / 2
        root = exp(y / 2)
        out[0, j], out[1, j], out[2, j] = root, -root * F_a / (2 * F_y), -root * F_mu / (2 * F_y)
    return out


@helper
def _series(y: float, a: float, first: int, poisson: Floats) -> tuple[float, float, float, float]:
    """F at x = e^y, and its derivatives in y, a and mu."""
    x, last = exp(y), first + poisson.shape[1] - 1
    start = max(first, int(max(x - a - 9 * sqrt(x), 0.0)))
    t = a + start + 1
    g = exp((t - 1) * y - x - lgamma(t))
    g_a = y - (lgamma(1.0001 * t) - lgamma(0.9999 * t)) / (0.0002 * t)
    F = F_y = F_a = F_mu = 0.0
    for k in range(start, int(max(x - a, 0.0) + 9 * sqrt(x)) + 20):
        i = min(k, last) - first
        term, part = g * poisson[1, i], g * poisson[0, i] * (k <= last)
        F, F_y, F_a, F_mu = F + term, F_y + (a + k) * part, F_a + g_a * term, F_mu - part
        inverse = 1 / (a + k + 1)
        g, g_a = g * (x * inverse), g_a - inverse
    return F, F_y, F_a, F_mu


# The average over the points.


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


@kernel
def gamma_values(
    k: Floats,
    sign: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: Indices,
    points: Floats,
    correlated: bool,
    constant_rate: bool,
) -> Floats:
    """Calls (sign 1) or puts (-1) per unit of discounted forward, and their derivatives.

    The other arguments and the nine rows are those of `affine_values`, for one factor with jumps
    and one vector of parameters. `points` is like POINTS. `correlated` chooses the second scheme.
    """
    out = np.full((9, len(k)), np.nan)
    kappa, kappa_theta, sigma, rho, intensity, m, s = parameters
    if not (min(kappa_theta, sigma) > 0 and abs(rho) <= 1 and min(intensity, s) >= 0):
        return out
    share, n = unspanned(rho) ** 2, points.shape[1] if correlated else INDEPENDENT
    per_variance, per_year = (0.0, intensity) if constant_rate else (intensity, 0.0)
    table, packed = np.empty(3 * n * 2 * WIDTH), np.empty(2 * n)
    is_valid, state = False, (-1.0, -1.0)
    for i in order:
        tau = maturity[i]
        if (tau, v[i]) != state:
            state, x = (tau, v[i]), (v[i], kappa, kappa_theta, sigma)
            is_valid = _joint_law(table, x, tau, points, n)
            for j in range(n):
                at = 2 * j - j % WIDTH
                packed[at] = load(table, 3 * j).real[0]
                packed[at + WIDTH] = load(table, 3 * j + 1).real[0]
        if not is_valid:
            continue
        out[5:, i], price = 0.0, constant(0.0)
        for block in range(n // WIDTH):
            both = load(packed, block)
            area, noise, count = both.real, both.imag, per_variance * both.real + per_year * tau
            value, in_forward, in_variance, in_count, in_m, in_s = merton(
                rho * (noise - 0.5 * rho * area), share * area + 1e-60, count, m, s, k[i], sign[i]
            )
            in_area = share * in_variance + per_variance * in_count - 0.5 * rho * rho * in_forward
            in_rho = in_forward * (noise - rho * area) - 2 * rho * area * in_variance
            in_intensity = in_count * tau if constant_rate else in_count * area
            for lane in range(WIDTH):
                at = 3 * (WIDTH * block + lane)
                moved = in_area[lane] * load(table, at)
                moved += rho * in_forward[lane] * load(table, at + 1)
                weight = load(table, at + 2)
                price += times(weight, pair(value[lane], moved.imag))
                for row, slope in enumerate((in_rho, in_intensity, in_m, in_s), 5):
                    out[row, i] += weight.real[0] * slope[lane]
        out[0, i] = price.real[0]
        for row in range(4):
            out[1 + row, i] = price.imag[row]
    return out


@kernel
def gamma_panel(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: Indices,
    constant_rate: bool,
) -> tuple[Floats, Floats]:
    """The second scheme's out-of-the-money values, and their Jacobian."""
    if not len(k) == len(maturity) == len(v) == len(order) or len(parameters) != 7:
        raise ValueError("The gamma scheme needs seven parameters and quote arrays of one length")
    sign, second = np.where(k < 0, -1.0, 1.0), np.bool_(True)
    out = gamma_values(
        k, sign, maturity, v, parameters, order, POINTS.copy(), second, constant_rate
    )
    return out[0], out[1:]


@helper
def _joint_law(table: Floats, x: tuple[float, ...], tau: float, points: Floats, n: int) -> bool:
    """Store I, M and the weight of each of the first n points, and say whether x is in range.

    They are duals in x: v, kappa, kappa theta and sigma.
    """
    if not (0 <= x[0] < inf and 0 < tau < inf and -50 < x[1] * tau < 1e4):
        return False
    v, kappa = variable(x[0], 0), variable(x[1], 1)
    kappa_theta, sigma = variable(x[2], 2), variable(x[3], 3)
    alpha, scale, a, mu, unit, covariance = _shapes(v, kappa, kappa_theta, sigma, tau)
    if not (min(alpha.real[0], a.real[0]) > 1e-8 and (alpha + a + mu).real[0] < MAX_MEAN):
        return False

    scores, size, most = SCORES.copy(), len(SCORES), constant(0.0)
    first = _spread(root_quantiles(alpha.real[0], 0.0, scores), points[1 : 1 + size])
    second = _spread(root_quantiles(a.real[0], mu.real[0], scores), points[1 + size :])
    for j in range(n):
        G = chain(first[0, j], first[1, j], alpha)
        X = chain(second[0, j], second[1, j], a) + chain(0.0, second[2, j], mu)
        area = times(scale, G)
        noise = over(times(unit, X) - v - tau * kappa_theta + times(kappa, area), sigma)
        store(table, 3 * j, area)
        store(table, 3 * j + 1, noise)
        if j >= INDEPENDENT:
            most += points[0, j] * times(G - alpha, X - a - mu)
    mix = over(covariance, most) if n > INDEPENDENT else constant(0.0)
    for j in range(n):
        store(table, 3 * j + 2, points[0, j] * (mix if j >= INDEPENDENT else 1.0 - mix))
    return True


@helper
def _spread(roots: Floats, basis: Floats) -> Floats:
    """Interpolate the rows of `root_quantiles`, and square."""
    out = np.zeros((3, basis.shape[1]))
    for row in range(3):
        for i in range(len(basis)):
            root = roots[row, i]
            for j in range(basis.shape[1]):
                out[row, j] += root * basis[i, j]
    for j in range(basis.shape[1]):
        root = out[0, j]
        out[0, j], out[1, j], out[2, j] = root * root, 2 * root * out[1, j], 2 * root * out[2, j]
    return out


@helper
def _shapes(v: Dual, kappa: Dual, kappa_theta: Dual, sigma: Dual, tau: float) -> tuple[Dual, ...]:
    """I's shape and scale; V's a, mu and scale; and their covariance over both scales.

    The moments are integrals over time, which unlike their closed forms hold for any kappa.
    """
    panels = max(ceil(abs(kappa.real[0]) * tau / 3), 1)
    mean = variance = covariance = constant(0.0)
    for panel in range(panels):
        for i in range(len(_NODES)):
            t = tau * (panel + 0.5 + 0.5 * _NODES[i]) / panels
            behind, ahead = t * exprel(-t * kappa), (tau - t) * exprel((t - tau) * kappa)
            level = v + times(kappa_theta - times(kappa, v), behind)
            level *= 0.5 * tau * _WEIGHTS[i] / panels
            mean += level
            variance += times(times(level, ahead), ahead)
            covariance += times(times(level, ahead), 1.0 - times(kappa, ahead))
    square = times(sigma, sigma)
    variance, covariance = times(square, variance), times(square, covariance)
    scale, unit = over(variance, mean), times(square, 0.5 * tau * exprel(-tau * kappa))
    a, mu = over(2.0 * kappa_theta, square), over(times(v, exponential(-tau * kappa)), unit)
    return over(mean, scale), scale, a, mu, unit, over(covariance, times(scale, unit))
