"""Lewis's integral as a midpoint sum, for any model's characteristic function.

With k = log(strike / forward), nodes u = (j + 1/2) 2 pi / L and phi(u) = E exp((1/2 + iu) X), the
out-of-the-money option is worth, per unit of discounted forward,

    min(1, e^k) - e^(k/2) (2/L) sum Re[phi(u) e^(-iuk)] / (u^2 + 1/4) - (1 + e^k) / (1 + e^(L/2)).

The last term removes the aliasing of the integrand's poles. What aliasing remains is the value of
the options struck at k - L and k + L, so the period L only has to span the return's tails.
"""

from collections.abc import Callable
from math import exp, inf, log, pi, sqrt
from typing import Any

from custom_ops.kernels.compiling import helper, inlined
from custom_ops.kernels.grouping import Floats
from custom_ops.kernels.vector.elementary import cis
from custom_ops.kernels.vector.lanes import Lanes, total
from custom_ops.kernels.vector.wide import WIDTH, lane_numbers, load

SUMS = 6
"""How many integrands `sums` takes at once: a price and five derivatives fill the registers."""


@inlined
def nodes(block: int, period: float) -> Lanes:
    """The nodes u of one block of lanes."""
    return (lane_numbers() + (block * WIDTH + 0.5)) * (2 * pi / period)


@inlined
def sums(
    terms: Floats, first: int, stride: int, blocks: int, k: float, period: float
) -> tuple[float, float, float, float, float, float]:
    """``sum Re[f e^(-iuk)]`` for SUMS integrands f, the i-th in slots first + i + stride block."""
    phase, turn = _phases(k, period)
    s0 = s1 = s2 = s3 = s4 = s5 = 0.0 * lane_numbers()
    for slot in range(first, first + blocks * stride, stride):
        s0 = _accumulate(s0, load(terms, slot), phase)
        s1 = _accumulate(s1, load(terms, slot + 1), phase)
        s2 = _accumulate(s2, load(terms, slot + 2), phase)
        s3 = _accumulate(s3, load(terms, slot + 3), phase)
        s4 = _accumulate(s4, load(terms, slot + 4), phase)
        s5 = _accumulate(s5, load(terms, slot + 5), phase)
        phase *= turn
    return total(s0), total(s1), total(s2), total(s3), total(s4), total(s5)


@inlined
def one_sum(terms: Floats, blocks: int, k: float, period: float) -> float:
    """`sums` for one integrand. Odd and even blocks run side by side, or each would wait."""
    even, turn = _phases(k, period)
    odd, twice = even * turn, turn * turn
    s0 = s1 = 0.0 * lane_numbers()
    for slot in range(0, blocks - 1, 2):
        s0 = _accumulate(s0, load(terms, slot), even)
        s1 = _accumulate(s1, load(terms, slot + 1), odd)
        even, odd = even * twice, odd * twice
    if blocks % 2:
        s0 = _accumulate(s0, load(terms, blocks - 1), even)
    return total(s0 + s1)


@inlined
def _phases(k: float, period: float) -> tuple[Lanes, complex]:
    """e^(iuk) on the first block, and the factor from one block to the next."""
    phase = cis(nodes(0, period) * k)
    cosine, sine = phase.real, phase.imag
    # The first and the last node of the first block add up to the step between blocks.
    return phase, complex(cosine[0], sine[0]) * complex(cosine[WIDTH - 1], sine[WIDTH - 1])


@inlined
def _accumulate(running: Lanes, term: Lanes, phase: Lanes) -> Lanes:
    return running + term.real * phase.real + term.imag * phase.imag


@inlined
def time_value(middle: float, root: float, aliasing: float) -> float:
    """Finish the formula from its middle term, root = e^(k/2) and aliasing = 1 / (1 + e^(L/2))."""
    bound = min(1.0, root * root)
    value = bound + middle - (1 + root * root) * aliasing
    return 0.0 if value < 0 else bound if value > bound else value


# The period of Lewis's sum, from Chernoff's bounds on the tails of the return.


MAX_NODES = 2**17

type Tail = tuple[float, float]
"""w and a cost. With z = 1/2 - w on the left and 1/2 + w on the right, each option on that side is
worth at most tolerance exp(cost + (1 - z) k)."""


def tail_search(log_moment: Callable[[Any, float], float]) -> Any:
    """Compile the search for a `Tail` under one kind of model.

    ``log_moment(model, z)`` bounds ``log E exp(z X)`` from above.
    """

    @helper
    def tail(model: Any, variance: float, side: float, guess: float, log_tolerance: float) -> Tail:
        """The w that makes cost / w least, starting from `guess`, the last maturity's answer.

        `variance` is roughly the return's.
        """
        best, best_cost = 0.5, -log_tolerance  # the moments of order 0 and 1 are both 1
        w = min(1.25 * guess, sqrt(-2 * log_tolerance / (variance + 1e-16)))
        for factor in (0.8, 1.25):
            while 0.501 < w < 1e9:
                cost = max(log_moment(model, 0.5 + side * w) - (log(2 * w) + log_tolerance), 1.0)
                if cost / w < best_cost / best:
                    best, best_cost = w, cost
                elif best > 0.5:
                    break
                w = 0.5 + (w - 0.5) * factor
            if not best > guess:
                break
            w = 1.25 * best
        return best, best_cost

    return tail


@inlined
def grid_for(
    k_low: float, k_high: float, left_tail: Tail, right_tail: Tail, tolerance: float
) -> tuple[float, float, float, float]:
    """For strikes in this range: the least and greatest k of any worth, the period, and a floor.

    Rounding in the sum grows as e^(k/2), so remote strikes are bounded instead of priced. The sum
    may stop where |phi| is under u times the floor.
    """
    (left, left_cost), (right, right_cost) = left_tail, right_tail
    k_min = -left_cost / (left + 0.5)
    k_max = right_cost / (right - 0.5) if right > 0.5 else inf
    k_low, k_high = min(max(k_low, k_min), k_max), max(min(k_high, k_max), k_min)
    period = max(k_high + (left_cost + k_high / 2) / left, (right_cost + k_low / 2) / right - k_low)
    # Past the cut-off the integrand falls fast enough that the rest is under |phi| / (4 pi u).
    floor = 4 * pi * tolerance * exp(-max(k_high, 0.0) / 2)
    return k_min, k_max, period, floor
