"""Lewis's integral as a midpoint sum, for any model's characteristic function.

With k = log(strike / forward), nodes u = (j + 1/2) 2 pi / L and phi(u) = E exp((1/2 + iu) X), the
out-of-the-money option is worth, per unit of discounted forward,

    min(1, e^k) - e^(k/2) (2/L) sum Re[phi(u) e^(-iuk)] / (u^2 + 1/4) - (1 + e^k) / (1 + e^(L/2)).

The last term removes the aliasing of the integrand's poles. What aliasing remains is the value of
the options struck at k - L and k + L, so the period L only has to span the return's tails.
"""

from math import pi

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import inlined
from custom_ops.kernels.vector.elementary import cis
from custom_ops.kernels.vector.lanes import Lanes, total
from custom_ops.kernels.vector.wide import WIDTH, lane_numbers, load

type Floats = NDArray[np.float64]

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
def three_sums(
    terms: Floats, first: int, stride: int, blocks: int, k: float, period: float
) -> tuple[float, float, float]:
    """`sums` for three integrands."""
    phase, turn = _phases(k, period)
    s0 = s1 = s2 = 0.0 * lane_numbers()
    for slot in range(first, first + blocks * stride, stride):
        s0 = _accumulate(s0, load(terms, slot), phase)
        s1 = _accumulate(s1, load(terms, slot + 1), phase)
        s2 = _accumulate(s2, load(terms, slot + 2), phase)
        phase *= turn
    return total(s0), total(s1), total(s2)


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
def time_value(integral: float, root: float, aliasing: float) -> float:
    """Finish the formula, given root = e^(k/2) and aliasing = 1 / (1 + e^(L/2))."""
    bound = min(1.0, root * root)
    value = bound - root * integral - (1 + root * root) * aliasing
    return 0.0 if value < 0 else bound if value > bound else value
