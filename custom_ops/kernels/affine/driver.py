"""Option values and their derivatives, from the characteristic exponent of any affine model.

With X the log of the price over its forward, an affine model has

    log E exp((1/2 + iu) X) = A + sum v B,

where the sum is over the factors of its state v. The driver chooses the grid of `lewis` and sums
over it. All quotes of one maturity share a table of A and B, and all strikes of one state share the
integrands. For each block of nodes the table has the slots

    GRID            the quadrature's weight and the node u, as one complex number
    CUT_OFF         the log |phi| under which the sum may stop with this block, as one real number
    LEVEL           A
    LEVEL + 1 + f   the B of factor f

and then any that the model keeps for its derivatives.
"""

from collections.abc import Callable
from math import exp, inf, log
from typing import Any, NamedTuple

import numpy as np

from custom_ops.kernels.affine.lewis import (
    MAX_NODES,
    SUMS,
    grid_for,
    nodes,
    one_sum,
    sums,
    tail_search,
    time_value,
)
from custom_ops.kernels.compiling import borrowing, helper
from custom_ops.kernels.grouping import Floats, Indices, rows_match, run_end
from custom_ops.kernels.vector.elementary import cexp
from custom_ops.kernels.vector.lanes import Lanes, store
from custom_ops.kernels.vector.wide import WIDTH, aligned, load, pair

GRID, CUT_OFF, LEVEL = range(3)
SLOT = 2 * WIDTH

VALUES, SLOPES, DELTA, GAMMA = range(4)
"""What is wanted of each option. Each adds rows to those of the last: the value; its derivatives in
each factor and each parameter; its delta; and its gamma times the forward."""

type Model = tuple[Floats, Any, Floats, float]
"""A row of parameters, settings that only the `Exponent` reads, the highest value of each factor
among the quotes, and their maturity."""


class Exponent(NamedTuple):
    """The compiled functions that describe a kind of model."""

    rough_variance: Callable[[Model], float]
    """That of X, from which the search for its tails starts. NaN if the parameters are invalid."""
    log_moment: Callable[[Model, float], float]
    """``log E exp(z X)`` or a little more, for a real z outside [0, 1]. It may be infinite."""
    tabulate: Callable[[Model, Lanes, Floats, int], float]
    """Given the nodes u, fill the table's block that starts at a slot, from LEVEL on. Returns how
    far log |phi| can still rise beyond those nodes."""
    weigh_slopes: Callable[[Model, Floats, Floats, int, Lanes, Floats, int], None]
    """Given v, the table, a block's slot and a weight, store that weight times the exponent's
    derivative in each parameter, in a buffer from a slot on. VALUES do not call it."""


def fourier_driver(exponent: Exponent) -> Any:
    """Compile the pricer of one kind of model, as a helper for that model's kernels."""
    rough_variance, log_moment, tabulate, weigh_slopes = exponent
    tail = tail_search(log_moment)

    @helper
    def fill_table(
        table: Floats, slots: int, model: Model, v: Floats, period: float, floor: float, wanted: int
    ) -> tuple[Floats, int]:
        """Tabulate the exponent until the integrand is negligible at the lowest variances, v.

        Returns the table, which is replaced if it has to grow, and the number of blocks filled.
        """
        for block in range(MAX_NODES // WIDTH):
            slot = block * slots
            if (slot + slots) * SLOT > len(table):
                table, before = aligned(2 * len(table)), table
                for i in range(len(before)):
                    table[i] = before[i]
            u = nodes(block, period)
            revival = tabulate(model, u, table, slot)
            store(table, slot + GRID, pair((2 / period) / (u * u + 0.25), u))
            # Gamma's integrand lacks the 1 / u^2.
            negligible = log(floor if wanted == GAMMA else floor * u[WIDTH - 1]) - revival
            table[(slot + CUT_OFF) * SLOT] = negligible
            if not exponent_at(v, table, slot).real[WIDTH - 1] > negligible - 1e-3:
                break
        return table, block + 1

    @borrowing
    def fill_terms(
        terms: Floats, table: Floats, slots: int, filled: int, model: Model, v: Floats, wanted: int
    ) -> int:
        """Fill in the weighted integrands at v. Returns the blocks needed, or 0 if too few."""
        first_greek = 1 + len(v) + len(model[0])
        rows = _row_count(wanted, len(v) + len(model[0]))
        for block in range(filled):
            slot, at = block * slots, block * rows
            grid, log_phi = load(table, slot + GRID), exponent_at(v, table, slot)
            term, u = grid.real * cexp(log_phi), grid.imag
            store(terms, at, term)
            if wanted >= SLOPES:
                for factor in range(len(v)):
                    store(terms, at + 1 + factor, term * load(table, slot + LEVEL + 1 + factor))
                weigh_slopes(model, v, table, slot, term, terms, at + 1 + len(v))
            if wanted >= DELTA:
                store(terms, at + first_greek, term * pair(0.5, u))
            if wanted == GAMMA:
                store(terms, at + first_greek + 1, term * -(u * u + 0.25))
            if log_phi.real[WIDTH - 1] < table[(slot + CUT_OFF) * SLOT]:
                return block + 1
        return 0

    @helper
    def values(
        k: Floats,
        maturity: Floats,
        v: Floats,
        parameters: Floats,
        order: Indices,
        tolerance: float,
        wanted: int,
        settings: Any,
        slots: int,
    ) -> Floats:
        """See `affine_values`. The table has this many `slots` for each block."""
        size, factors = v.shape
        if not len(k) == len(maturity) == len(order) == size or len(parameters) not in (1, size):
            raise ValueError("A pricer's arguments have lengths that do not broadcast")
        inputs = factors + parameters.shape[1]
        rows = _row_count(wanted, inputs)
        out = np.full((rows, size), np.nan)
        table, terms = aligned(64 * slots * SLOT), aligned(64 * rows * SLOT)
        v_low, v_high = np.empty(factors), np.empty(factors)
        left = right = (inf, 0.0)
        stop = 0
        while stop < size:
            start, stop = stop, run_end(maturity, parameters, order, stop)
            run = order[start:stop]
            k_low, k_high = _ranges(k, v, run, v_low, v_high)
            tau = maturity[run[0]]
            model = parameters[run[0] if len(parameters) > 1 else 0], settings, v_high, tau
            variance = rough_variance(model)
            if not (k_low <= k_high and 0 < tau < inf and variance >= 0):
                continue

            left = tail(model, variance, -1.0, left[0], log(tolerance))
            right = tail(model, variance, 1.0, right[0], log(tolerance))
            k_min, k_max, period, floor = grid_for(k_low, k_high, left, right, tolerance)
            aliasing = 1 / (1 + exp(period / 2))
            table, filled = fill_table(table, slots, model, v_low, period, floor, wanted)
            if len(terms) < (filled * rows + SUMS) * SLOT:
                terms = aligned(2 * filled * rows * SLOT)

            ready, blocks = -1, 0
            for i in run:
                if not k_min < k[i] < k_max:
                    out[:, i] = 0.0
                    continue
                if ready < 0 or not rows_match(v, i, ready):
                    ready, blocks = i, fill_terms(terms, table, slots, filled, model, v[i], wanted)
                root = exp(k[i] / 2)
                if blocks == 0 or root * 1e-15 > max(tolerance, 1e-9):
                    continue
                _integrate(out, i, terms, blocks, k[i], period, -root)
                out[0, i] = time_value(out[0, i], root, aliasing)
                if wanted >= DELTA:
                    out[1 + inputs, i] += (k[i] >= 0) - aliasing
        return out

    return values


@borrowing
def exponent_at(v: Floats, table: Floats, slot: int) -> Lanes:
    """``A + sum v B`` on the block that starts at this slot."""
    result = load(table, slot + LEVEL)
    for factor in range(len(v)):
        result += v[factor] * load(table, slot + LEVEL + 1 + factor)
    return result


@borrowing
def _row_count(wanted: int, inputs: int) -> int:
    return 1 if wanted == VALUES else 1 + inputs + wanted - SLOPES


@borrowing
def _ranges(
    k: Floats, v: Floats, run: Indices, v_low: Floats, v_high: Floats
) -> tuple[float, float]:
    """Fill in the range of each variance, and return that of k. It is NaN if a quote is invalid."""
    k_low, k_high, valid = inf, -inf, True
    for factor in range(v.shape[1]):
        low, high = inf, -inf
        for i in run:
            k_low, k_high = min(k_low, k[i]), max(k_high, k[i])
            low, high = min(low, v[i, factor]), max(high, v[i, factor])
            valid &= 0 <= v[i, factor] < inf and abs(k[i]) < inf
        v_low[factor], v_high[factor] = low, high
    return (k_low, k_high) if valid else (np.nan, np.nan)


@borrowing
def _integrate(
    out: Floats, i: int, terms: Floats, blocks: int, k: float, period: float, scale: float
) -> None:
    """Fill in column i with the scaled sum of each integrand."""
    rows = len(out)
    if rows == 1:
        out[0, i] = scale * one_sum(terms, blocks, k, period)
        return
    for first in range(0, rows, SUMS):
        # The last pass may run over into the slots that follow, and those sums are dropped.
        for row, integral in enumerate(sums(terms, first, rows, blocks, k, period), first):
            if row < rows:
                out[row, i] = scale * integral
