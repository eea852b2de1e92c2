"""Option values under sums of square-root factors and jumps, and their analytic derivatives.

As in `heston`, all quotes of one maturity share the exponent's table, and all strikes of one date
the integrands.
"""

from math import exp, inf, log, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.affine.jumps import damped_integral, real_bound
from custom_ops.kernels.affine.lewis import (
    MAX_NODES,
    SUMS,
    Floats,
    grid_for,
    nodes,
    one_sum,
    sums,
    tail_search,
    time_value,
)
from custom_ops.kernels.affine.riccati import solve, solve_real
from custom_ops.kernels.compiling import borrowing, helper, inlined, kernel
from custom_ops.kernels.vector.elementary import cexp, norm
from custom_ops.kernels.vector.lanes import Lanes, store
from custom_ops.kernels.vector.wide import WIDTH, aligned, load, pair

# The characteristic exponent of independent square-root factors, with jumps at a constant rate.
#
# A law is a row of numbers: kappa, kappa * theta, sigma and rho for each factor. Three more add
# normal jumps in the log price: their intensity, mean m and standard deviation s. With two more, mu
# and the slope of `jumps`, the first factor jumps too.
#
# The exponent is ``A + sum v B`` over the factors. A table holds, for each block of nodes, the
# slots
#
#     GRID          the quadrature's weight and the node u, as one complex number
#     CUT_OFF       the log |phi| under which the sum may stop with this block, as one real number
#     LEVEL         A
#     LEVEL + 1 + f the B of factor f
#
# and then two for each parameter: the derivative of A, and that of its own factor's B.


GRID, CUT_OFF, LEVEL = range(3)
OF_FACTOR = 4
"""The number of parameters that each factor has."""
OF_JUMPS = (0, 3, 5)

type Jumps = tuple[float, float, float, float, float]


@inlined
def first_slope(factors: int) -> int:
    """The slot of the first parameter's derivative."""
    return LEVEL + 1 + factors


@borrowing
def factor_of(law: Floats, factor: int) -> tuple[float, float, float, float]:
    at = OF_FACTOR * factor
    return law[at], law[at + 1], law[at + 2], law[at + 3]


@borrowing
def jumps_of(law: Floats, factors: int) -> Jumps:
    """The intensity, m, s, mu and the slope. Those that the law leaves out are 0."""
    at = OF_FACTOR * factors
    if len(law) == at:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    if len(law) == at + 3:
        return law[at], law[at + 1], law[at + 2], 0.0, 0.0
    return law[at], law[at + 1], law[at + 2], law[at + 3], law[at + 4]


@helper
def is_valid(law: Floats, factors: int) -> bool:
    for factor in range(factors):
        kappa, kappa_theta, sigma, rho = factor_of(law, factor)
        is_finite = abs(kappa) + kappa_theta + sigma < inf
        if not (is_finite and min(kappa_theta, sigma) >= 0 and abs(rho) <= 1):
            return False
    intensity, m, s, mu, slope = jumps_of(law, factors)
    is_finite = intensity + mu + abs(slope) < inf and abs(m) + s * s < 100
    return is_finite and min(intensity, s, mu) >= 0 and mu * slope < 1


@helper
def log_moment(given: tuple[Floats, Floats, float], side: float, w: float) -> float:
    """``log E exp((1/2 + side w) X)`` or a little more, from the law, the variances and tau."""
    law, v, tau = given
    z, result = 0.5 + side * w, 0.0
    intensity, m, s, mu, slope = jumps_of(law, len(v))
    for factor in range(len(v)):
        kappa, kappa_theta, sigma, rho = factor_of(law, factor)
        a, B = solve_real(0.25 - w * w, kappa - rho * sigma * z, sigma * sigma, tau)
        if not inf > B:
            return inf
        result += kappa_theta * a + v[factor] * B
        if factor == 0 and intensity > 0:
            result += intensity * real_bound(z, tau, B, m, s, mu, slope)
    return result


@helper
def tabulate(table: Floats, slot: int, u: Lanes, law: Floats, factors: int, tau: float) -> float:
    """Fill one block from LEVEL on. Returns how far log |phi| can still rise beyond the block."""
    z, q, zero = pair(0.5, u), pair(u * u + 0.25, 0.0), pair(0.0, 0.0)
    level = zero
    for factor in range(factors):
        kappa, kappa_theta, sigma, rho = factor_of(law, factor)
        a, B, a_b, B_b, a_s, B_s = solve(q, kappa - rho * sigma * z, sigma * sigma, tau)
        level += kappa_theta * a
        store(table, slot + LEVEL + 1 + factor, B)
        at = slot + first_slope(factors) + 2 * OF_FACTOR * factor
        _store_slopes(table, at, z, sigma, rho, kappa_theta * a_b, kappa_theta * a_s)
        _store_slopes(table, at + 1, z, sigma, rho, B_b, B_s)
        store(table, at + 2, a)
        store(table, at + 3, zero)
    store(table, slot + LEVEL, level)
    has_jumps = len(law) > OF_FACTOR * factors
    return _add_jumps(table, slot, z, q, law, factors, tau) if has_jumps else 0.0


@borrowing
def _store_slopes(
    table: Floats, at: int, z: Lanes, sigma: float, rho: float, in_b: Lanes, in_s: Lanes
) -> None:
    """Derivatives in kappa, sigma and rho, from those in the Riccati equation's b and s."""
    store(table, at, in_b)
    store(table, at + 4, 2 * sigma * in_s - rho * z * in_b)
    store(table, at + 6, -sigma * z * in_b)


@borrowing
def _add_jumps(
    table: Floats, slot: int, z: Lanes, q: Lanes, law: Floats, factors: int, tau: float
) -> float:
    """Complete a block, and return what `tabulate` does."""
    intensity, m, s, mu, slope = jumps_of(law, factors)
    of_first = slot + first_slope(factors)
    at = of_first + 2 * OF_FACTOR * factors
    moment = cexp(z * (m + 0.5 * s * s * z))
    mean_factor = exp(m + 0.5 * s * s) / (1 - mu * slope)
    integral = pair(tau, 0.0)

    if len(law) > OF_FACTOR * factors + 3:
        kappa, _, sigma, rho = factor_of(law, 0)
        over_c = 1.0 / (1.0 - mu * slope * z)
        h, B = mu * over_c, load(table, slot + LEVEL + 1)
        H, H_b, H_s, H_h = damped_integral(q, kappa - rho * sigma * z, sigma * sigma, tau, h, B)
        integral = (tau + h * H) * over_c
        weight, in_h = intensity * moment * over_c, H + h * H_h

        in_b, in_s = weight * h * H_b, weight * h * H_s
        store(table, of_first, load(table, of_first) + in_b)
        store(table, of_first + 4, load(table, of_first + 4) + 2 * sigma * in_s - rho * z * in_b)
        store(table, of_first + 6, load(table, of_first + 6) - sigma * z * in_b)

        in_product = z * (weight * integral - intensity * tau * mean_factor / (1 - mu * slope))
        store(table, at + 6, slope * in_product + weight * in_h * over_c * over_c)
        store(table, at + 8, mu * in_product + weight * in_h * h * h * z)

    uncompensated = moment * integral
    per_jump = uncompensated - tau - tau * (mean_factor - 1) * z
    store(table, slot + LEVEL, load(table, slot + LEVEL) + intensity * per_jump)
    store(table, at, per_jump)
    store(table, at + 2, intensity * z * (uncompensated - tau * mean_factor))
    store(table, at + 4, intensity * s * z * (z * uncompensated - tau * mean_factor))
    # Jumps of nearly one size make phi dip and then revive, by at most this much.
    dip = sqrt(norm(uncompensated)[WIDTH - 1]) - uncompensated.real[WIDTH - 1]
    return min(intensity * dip, 200.0)


# The values and their derivatives.


_SLOT = 2 * WIDTH
_tail = tail_search(log_moment)


@kernel
def composite_values(
    k: Floats,
    maturity: Floats,
    v: Floats,
    laws: Floats,
    order: NDArray[np.int64],
    tolerance: float,
    with_slopes: bool,
) -> tuple[Floats, Floats]:
    """Out-of-the-money option values per unit of discounted forward, and their derivatives.

    Parameters
    ----------
    k, maturity, order, tolerance
        As for `heston_values`.
    v
        The factors' variances, as (quote, factor).
    laws
        Risk-neutral, in one row or in a row for each quote.

    Returns
    -------
    values, slopes
        The rows of the slopes are in k, each variance, each parameter and the maturity. At k = 0
        the first is the call's. A quote is NaN if its input is invalid or if it needs more than
        MAX_NODES nodes.
    """
    size, factors = v.shape
    if not len(k) == len(maturity) == len(order) == size or len(laws) not in (1, size):
        raise ValueError("A pricer's arguments have lengths that do not broadcast")
    if factors == 0 or laws.shape[1] - OF_FACTOR * factors not in OF_JUMPS:
        raise ValueError("A law has 4 parameters for each factor, and 0, 3 or 5 for its jumps")
    count = 2 + factors + laws.shape[1] if with_slopes else 1
    out = np.full((count + with_slopes, size), np.nan)
    rows = first_slope(factors) + 2 * laws.shape[1]
    table, terms = aligned(64 * rows * _SLOT), aligned(64 * rows * _SLOT)
    v_low, v_high = np.empty(factors), np.empty(factors)
    left = right = (inf, 0.0)
    stop = 0
    while stop < size:
        start, stop = stop, _end_of_group(maturity, laws, order, stop)
        group = order[start:stop]
        tau, law = maturity[group[0]], laws[group[0] if len(laws) > 1 else 0]
        k_low, k_high = _ranges(k, v, group, v_low, v_high)
        if not (k_low <= k_high and 0 < tau < inf and is_valid(law, factors)):
            continue

        rough = _rough_variance(law, v_high, tau)
        left = _tail((law, v_high, tau), rough, -1.0, left[0], log(tolerance))
        right = _tail((law, v_high, tau), rough, 1.0, right[0], log(tolerance))
        k_min, k_max, period, floor = grid_for(k_low, k_high, left, right, tolerance)
        aliasing = 1 / (1 + exp(period / 2))
        table, filled = _exponents(table, rows, law, v_low, tau, period, floor)
        if len(terms) < len(table):
            terms = aligned(len(table))

        ready, blocks = -1, 0
        for i in group:
            if not k_min < k[i] < k_max:
                out[:, i] = 0.0
                continue
            if ready < 0 or not _rows_match(v, i, ready):
                ready, blocks = i, _integrands(terms, count, table, rows, filled, v[i])
            root = exp(k[i] / 2)
            if blocks == 0 or root * 1e-15 > max(tolerance, 1e-9):
                continue
            if not with_slopes:
                out[0, i] = time_value(one_sum(terms, blocks, k[i], period), root, aliasing)
                continue
            for row in range(0, count, SUMS):
                first = min(row, count - SUMS)
                for offset, integral in enumerate(sums(terms, first, count, blocks, k[i], period)):
                    out[first + offset, i] = -root * integral
            out[0, i] = time_value(-out[0, i] / root, root, aliasing)
            delta = out[1, i] + 1 - aliasing
            out[1, i] = out[0, i] - delta + (k[i] < 0)
            out[count, i] = _in_log_maturity(out, v, i, law) / tau
    return out[0], out[1:]


@kernel
def one_factor_panel(
    k: Floats, maturity: Floats, v: Floats, law: Floats, order: NDArray[np.int64], tolerance: float
) -> tuple[Floats, Floats]:
    """The same under one law of one factor. The slopes are in v and the parameters only."""
    variances, laws = v.reshape((len(v), 1)), law.reshape((1, len(law)))
    values, slopes = composite_values(
        k, maturity, variances, laws, order, tolerance, np.bool_(True)
    )
    return values, slopes[1:-1]


@kernel
def two_factor_panel(
    k: Floats, maturity: Floats, v: Floats, law: Floats, order: NDArray[np.int64], tolerance: float
) -> tuple[Floats, Floats]:
    """The same for variances as (quote, factor)."""
    laws = law.reshape((1, len(law)))
    values, slopes = composite_values(k, maturity, v, laws, order, tolerance, np.bool_(True))
    return values, slopes[1:-1]


@kernel
def composite_exponent(u: float, tau: float, v: Floats, law: Floats) -> complex:
    """``log E exp((1/2 + iu) X)`` at one point, for the log X of the price over its forward."""
    table = aligned((first_slope(len(v)) + 2 * len(law)) * _SLOT)
    tabulate(table, 0, pair(u, 0.0).real, law, len(v), tau)
    exponent = _exponent(table, 0, v)
    return complex(exponent.real[0], exponent.imag[0])


@borrowing
def _rows_match(matrix: Floats, i: int, j: int) -> bool:
    match = True
    for column in range(matrix.shape[1]):
        match &= matrix[i, column] == matrix[j, column]
    return match


@borrowing
def _end_of_group(maturity: Floats, laws: Floats, order: NDArray[np.int64], start: int) -> int:
    """Where the run of quotes with one maturity and law ends."""
    for stop in range(start + 1, len(order)):
        i, j = order[start], order[stop]
        if maturity[i] != maturity[j] or (len(laws) > 1 and not _rows_match(laws, i, j)):
            return stop
    return len(order)


@borrowing
def _ranges(
    k: Floats, v: Floats, group: NDArray[np.int64], v_low: Floats, v_high: Floats
) -> tuple[float, float]:
    """Fill in the range of each variance, and return that of k. It is NaN if a quote is invalid."""
    k_low, k_high, valid = inf, -inf, True
    for i in group:
        k_low, k_high = min(k_low, k[i]), max(k_high, k[i])
        valid &= abs(k[i]) < inf
    for factor in range(v.shape[1]):
        low, high = inf, -inf
        for i in group:
            low, high = min(low, v[i, factor]), max(high, v[i, factor])
            valid &= 0 <= v[i, factor] < inf
        v_low[factor], v_high[factor] = low, high
    return (k_low, k_high) if valid else (np.nan, np.nan)


@borrowing
def _rough_variance(law: Floats, v: Floats, tau: float) -> float:
    variance = 0.0
    for factor in range(len(v)):
        variance += tau * (v[factor] + factor_of(law, factor)[1] * tau / 2)
    return variance


@borrowing
def _exponent(table: Floats, slot: int, v: Floats) -> Lanes:
    exponent = load(table, slot + LEVEL)
    for factor in range(len(v)):
        exponent += v[factor] * load(table, slot + LEVEL + 1 + factor)
    return exponent


@helper
def _exponents(
    table: Floats, rows: int, law: Floats, v_low: Floats, tau: float, period: float, floor: float
) -> tuple[Floats, int]:
    """Tabulate the exponent until the integrand is negligible at any of the variances.

    Returns the table, which is replaced if it has to grow, and the number of blocks filled.
    """
    for block in range(MAX_NODES // WIDTH):
        slot = block * rows
        if (slot + rows) * _SLOT > len(table):
            table, before = aligned(2 * len(table)), table
            for i in range(len(before)):
                table[i] = before[i]
        u = nodes(block, period)
        revival = tabulate(table, slot, u, law, len(v_low), tau)
        store(table, slot + GRID, pair((2 / period) / (u * u + 0.25), u))
        negligible = log(floor * u[WIDTH - 1]) - revival
        table[(slot + CUT_OFF) * _SLOT] = negligible
        if not _exponent(table, slot, v_low).real[WIDTH - 1] > negligible - 1e-3:
            break
    return table, block + 1


@borrowing
def _integrands(terms: Floats, count: int, table: Floats, rows: int, filled: int, v: Floats) -> int:
    """Fill in `count` weighted integrands at v. Returns the blocks needed, or 0 if too few."""
    factors = len(v)
    for block in range(filled):
        slot, at = block * rows, block * count
        grid, exponent = load(table, slot + GRID), _exponent(table, slot, v)
        term = grid.real * cexp(exponent)
        store(terms, at, term)
        if count > 1:
            store(terms, at + 1, term * pair(0.5, grid.imag))
            for factor in range(factors):
                store(terms, at + 2 + factor, term * load(table, slot + LEVEL + 1 + factor))
            for column in range(count - 2 - factors):
                source = slot + first_slope(factors) + 2 * column
                slope = load(table, source)
                if column < OF_FACTOR * factors:
                    slope += v[column // OF_FACTOR] * load(table, source + 1)
                store(terms, at + 2 + factors + column, term * slope)
        if exponent.real[WIDTH - 1] < table[(slot + CUT_OFF) * _SLOT]:
            return block + 1
    return 0


@borrowing
def _in_log_maturity(out: Floats, v: Floats, i: int, law: Floats) -> float:
    """A quote's derivative in the log of its maturity, from the others.

    A value is the same in any unit of time. Lengthening the maturity by a share is therefore like
    raising v, kappa, sigma, the intensity and mu by that share and kappa theta by twice it, and
    lowering the slope by it.
    """
    factors, result = v.shape[1], 0.0
    for factor in range(factors):
        kappa, kappa_theta, sigma, _ = factor_of(law, factor)
        row = 2 + factors + OF_FACTOR * factor
        result += v[i, factor] * out[2 + factor, i] + kappa * out[row, i]
        result += 2 * kappa_theta * out[row + 1, i] + sigma * out[row + 2, i]
    intensity, _, _, mu, slope = jumps_of(law, factors)
    row = 2 + factors + OF_FACTOR * factors
    if intensity > 0:
        result += intensity * out[row, i]
    if mu > 0:
        result += mu * out[row + 3, i] - slope * out[row + 4, i]
    return result
