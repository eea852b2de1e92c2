"""Option values under the laws of `composite_law`, and their analytic derivatives.

As in `heston`, all quotes of one maturity share the exponent's table, and all strikes of one date
the integrands.
"""

from math import exp, inf, log

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.affine.composite import (
    CUT_OFF,
    GRID,
    LEVEL,
    OF_FACTOR,
    OF_JUMPS,
    factor_of,
    first_slope,
    is_valid,
    jumps_of,
    log_moment,
    tabulate,
)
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
from custom_ops.kernels.compiling import borrowing, helper, kernel
from custom_ops.kernels.vector.elementary import cexp
from custom_ops.kernels.vector.lanes import Lanes, store
from custom_ops.kernels.vector.wide import WIDTH, aligned, load, pair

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
