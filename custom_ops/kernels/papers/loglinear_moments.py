"""Moments of the two integrals in a log-linear option price (Cheng et al. 2007, eqs 18-22).

The log variance follows x' = a + b x + c eps for n steps of length dt, and the integrals are
U = dt sum exp(x_i) and V = sqrt(dt) sum exp(x_i / 2) eps_i. With s_i = c^2 q_i the variance of x_i,
m_i = E exp(x_i) and y_ij = b^(i - j) s_j,

    E U = Var V = dt sum_i m_i
    Var U       = dt^2 sum_ij m_i m_j expm1(y_ij)                          (symmetric in i and j)
    Cov(U, V)   = dt^1.5 c sum_(j < i) m_i sqrt(m_j) b^(i - j - 1) exp(y_ij / 2 - s_j / 8)

Geometric sums come from their recursions, and c is factored out of Var U and the covariance, so
nothing is 0 / 0 at b = 1 or c = 0. Derivatives are in v, intercept, kappa and sigma.
"""

from math import inf, log, sqrt

import numpy as np

from custom_ops.kernels.compiling import helper, inlined
from custom_ops.kernels.grouping import Floats, Indices
from custom_ops.kernels.vector.elementary import (
    Dual,
    chain,
    constant,
    exponential,
    exprel,
    over,
    root,
    times,
    variable,
)
from custom_ops.kernels.vector.lanes import WIDTH, load, store

type Law = tuple[float, float, float, float]  # intercept, kappa, sigma, rho
type Gaussian = tuple[Dual, Dual, Dual, Dual]

MAX_STEPS = 2**17
SLOT = 2 * WIDTH

_POINTS = 4  # that determine a cubic
_TERMS = _POINTS * (_POINTS + 1)  # each interpolated row has its diagonal term too
# The table starts with two slots for each interpolated term. Then each step has these:
_POWER, _OFFSET, _Q, _S, _ROOT, _MEAN, _U, _Z = range(2 * _TERMS, 2 * _TERMS + 8)
_STEP = 8


@inlined
def law_of(parameters: Floats, i: int) -> Law:
    """The parameters of quote i, from one row for all quotes or one row for each."""
    j = i if len(parameters) > 1 else 0
    return parameters[j, 0], parameters[j, 1], parameters[j, 2], parameters[j, 3]


@inlined
def step_count(tau: float, law: Law, steps_per_year: float) -> int:
    """The number of Euler steps, or 0 if the input is invalid."""
    intercept, kappa, sigma, rho = law
    valid = abs(intercept) + abs(kappa) + sigma < inf and sigma >= 0 and abs(rho) <= 1
    if not (valid and 0 < tau * steps_per_year <= MAX_STEPS):
        return 0
    return max(1, int(np.rint(tau * steps_per_year)))


@helper
def workspace(maturity: Floats, steps_per_year: float) -> tuple[Floats, Indices]:
    """A table long enough for every valid maturity, and room for the interpolated (i, j)."""
    longest = 0.0
    for tau in maturity:
        if longest < tau * steps_per_year <= MAX_STEPS:
            longest = tau * steps_per_year
    slots = 2 * _TERMS + _STEP * (int(longest) + 1)
    return np.empty(slots * SLOT), np.empty((_TERMS, 2), np.int64)


@inlined
def tabulate(
    table: Floats, pairs: Indices, tau: float, n: int, law: Law, interpolated: bool
) -> int:
    """Tabulate what does not depend on v. Returns the number of interpolated terms, 0 if exact."""
    dt = tau / n
    a, b, c = dt * variable(law[0], 1), 1.0 - dt * variable(law[1], 2), variable(law[2], 3)
    b2, c2 = times(b, b), dt * times(c, c)
    power, drift, q = constant(1.0), constant(0.0), constant(0.0)
    for i in range(n):
        s = times(c2, q)
        store(table, _STEP * i + _POWER, power)
        store(table, _STEP * i + _OFFSET, drift + 0.5 * s)
        store(table, _STEP * i + _Q, q)
        store(table, _STEP * i + _S, s)
        power, drift, q = times(b, power), times(b, drift) + a, times(b2, q) + 1.0
    if not interpolated:
        return 0

    terms = 0
    for row in range(min(n - 1, _POINTS)):
        i, outer = _cubic_rule(n - 1, row)
        i += 1
        q, s = load(table, _STEP * i + _Q), load(table, _STEP * i + _S)
        store(table, 2 * terms, outer * times(q, exprel(s)))
        store(table, 2 * terms + 1, constant(0.0))
        pairs[terms, 0], pairs[terms, 1] = i, i
        terms += 1
        for column in range(min(i, _POINTS)):
            j, inner = _cubic_rule(i, column)
            q, s = load(table, _STEP * j + _Q), load(table, _STEP * j + _S)
            decay = load(table, _STEP * (i - j) + _POWER)
            y = times(decay, s)
            lead = load(table, _STEP * (i - j - 1) + _POWER)
            store(table, 2 * terms, 2 * outer * inner * times(times(decay, q), exprel(y)))
            store(
                table, 2 * terms + 1, outer * inner * times(lead, exponential(0.5 * y - 0.125 * s))
            )
            pairs[terms, 0], pairs[terms, 1] = i, j
            terms += 1
    return terms


@inlined
def gaussian(
    table: Floats, pairs: Indices, terms: int, tau: float, n: int, law: Law, v: float
) -> Gaussian:
    """(mean, spread, loading, residual) such that, for independent standard normal t1 and t2,

    U = mean + spread t1 and V = loading t1 + residual t2 have the moments of the integrals.
    """
    x = chain(log(v), 1 / v, variable(v, 0))
    mean = constant(0.0)
    for i in range(n):
        exponent = times(load(table, _STEP * i + _POWER), x) + load(table, _STEP * i + _OFFSET)
        half = exponential(0.5 * exponent)
        m = times(half, half)
        store(table, _STEP * i + _ROOT, half)
        store(table, _STEP * i + _MEAN, m)
        mean += m
    dt = tau / n
    mean *= dt
    if n == 1:
        return mean, constant(0.0), constant(0.0), root(mean)

    variance, covariance = _cubic_sums(table, pairs, terms) if terms else _exact_sums(table, n)
    deviation = root(variance)
    spread = dt * sqrt(dt) * times(variable(law[2], 3), deviation)
    loading = sqrt(dt) * over(covariance, deviation)
    rest = mean - times(loading, loading)
    if rest.real[0] <= 0:
        # Interpolation can overstate the correlation past 1. Var V matters more: it is kept.
        return mean, spread, np.sign(loading.real[0]) * root(mean), constant(0.0)
    return mean, spread, loading, root(rest)


@inlined
def _cubic_sums(table: Floats, pairs: Indices, terms: int) -> tuple[Dual, Dual]:
    """Var U / (c dt)^2 and Cov(U, V) / (c dt^1.5), from the tabulated terms."""
    variance = covariance = constant(0.0)
    for term in range(terms):
        m, j = load(table, _STEP * pairs[term, 0] + _MEAN), _STEP * pairs[term, 1]
        variance += times(times(m, load(table, j + _MEAN)), load(table, 2 * term))
        covariance += times(times(m, load(table, j + _ROOT)), load(table, 2 * term + 1))
    return variance, covariance


@helper
def _exact_sums(table: Floats, n: int) -> tuple[Dual, Dual]:
    """The same two sums in full, in time linear in n.

    Term p of the Taylor series in y_ij depends on i - j only through b^(p (i - j)), so its inner
    sum obeys a recursion in i. No |y_ij| exceeds the last s, which bounds the terms left out.
    """
    largest = load(table, _STEP * (n - 1) + _S).real[0]
    if not largest < 700:
        return constant(np.nan), constant(np.nan)
    for i in range(0, _STEP * n, _STEP):
        store(table, i + _U, times(load(table, i + _MEAN), load(table, i + _Q)))
        store(
            table, i + _Z, times(load(table, i + _ROOT), exponential(-0.125 * load(table, i + _S)))
        )
    variance = covariance = constant(0.0)
    b, decay = load(table, _STEP + _POWER), constant(1.0)
    p, bound = 1, 1.0
    while bound > 1e-15:
        lead, decay = decay, times(decay, b)
        inner_u = inner_z = sum_z = constant(0.0)
        for i in range(0, _STEP * n, _STEP):
            m, s = load(table, i + _MEAN), load(table, i + _S)
            u, z = load(table, i + _U), load(table, i + _Z)
            variance += times(m, 2.0 * inner_u + u)
            sum_z += times(m, inner_z)
            inner_u, inner_z = times(decay, inner_u + u), times(decay, inner_z) + z
            store(table, i + _U, times(u, s) * (1 / (p + 1)))
            store(table, i + _Z, times(z, s) * (0.5 / p))
        covariance += times(lead, sum_z)
        bound *= largest / p
        p += 1
    return variance, covariance


@inlined
def _cubic_rule(count: int, point: int) -> tuple[int, float]:
    """A node and its weight in the rule that sums a cubic over 0, ..., count - 1 (eqs 35-36).

    The nodes are the ends and the integers nearest the thirds. These are symmetric, so odd powers
    about the middle cancel, and the sums of 1 and of the square fix the two weights.
    """
    if count <= _POINTS:
        return point, 1.0
    last, third = count - 1, count // 3
    inner = count * last * (last - 1.0) / (12.0 * third * (last - third))
    if point == 0 or point == _POINTS - 1:
        return (last if point else 0), 0.5 * count - inner
    return (third if point == 1 else last - third), inner
