"""The period of Lewis's sum, from Chernoff's bounds on the tails of the return."""

from collections.abc import Callable
from math import exp, inf, log, pi, sqrt
from typing import Any

from custom_ops.kernels.compiling import helper, inlined

MAX_NODES = 2**17

type Tail = tuple[float, float]
"""w and a cost. With z = 1/2 - w on the left and 1/2 + w on the right, each option on that side is
worth at most tolerance exp(cost + (1 - z) k)."""


def tail_search(log_moment: Callable[[Any, float, float], float]) -> Any:
    """Compile the search for a `Tail` under one kind of law.

    ``log_moment(law, side, w)`` bounds ``log E exp((1/2 + side w) X)`` from above.
    """

    @helper
    def tail(law: Any, variance: float, side: float, guess: float, log_tolerance: float) -> Tail:
        """The w that makes cost / w least, starting from `guess`, the last maturity's answer.

        `variance` is roughly the return's.
        """
        best, best_cost = 0.5, -log_tolerance  # the moments of order 0 and 1 are both 1
        w = min(1.25 * guess, sqrt(-2 * log_tolerance / (variance + 1e-16)))
        for factor in (0.8, 1.25):
            while 0.501 < w < 1e9:
                cost = max(log_moment(law, side, w) - (log(2 * w) + log_tolerance), 1.0)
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
