"""The integral over one error of a product of two Student-t factors and a normal one.

In the error's move x, a factor with the slope s, the curvature c and the power k is
``(1 + (c x^2 - 2 s x) / k)^(-k / 2)``. The normal one is its limit, ``exp(s x - c x^2 / 2)``.
"""

import numpy as np

from custom_ops.kernels.compiling import inlined, kernel
from custom_ops.kernels.vector.elementary import exp, ln
from custom_ops.kernels.vector.lanes import Lanes, as_complex, sqrt, store, where_less
from custom_ops.kernels.vector.wide import WIDTH, load

type Factor = tuple[Lanes, Lanes, Lanes]

# The trapezoidal rule in the asinh of the move, out to 8 standard deviations. The centre is first.
_STEPS = 0.55 * np.r_[0:5, -4:0]
_NODES, _WEIGHTS = 1.7 * np.sinh(_STEPS), 1.7 * 0.55 * np.cosh(_STEPS)
_ROUNDS = 3  # of finding the centre and the width
_LEAST = 1e-6


@inlined
def _base(factor: Factor, x: Lanes, spread: Lanes) -> Lanes:
    """That of a Student-t factor, on average over moves with this mean and variance."""
    slope, curvature, inverse_power = factor
    base = 1.0 + (curvature * (x * x + spread) - 2.0 * slope * x) * inverse_power
    return where_less(base, _LEAST, _LEAST, base)


@inlined
def _log_integral(slopes: Factor, curvatures: Factor, powers: tuple[Lanes, Lanes]) -> Lanes:
    first = slopes[0], curvatures[0], 1.0 / powers[0]
    second = slopes[1], curvatures[1], 1.0 / powers[1]
    centre = spread = zero = 0.0 * powers[0]
    for _ in range(_ROUNDS):
        one, other = 1.0 / _base(first, centre, spread), 1.0 / _base(second, centre, spread)
        spread = 1.0 / (one * curvatures[0] + other * curvatures[1] + curvatures[2])
        centre = spread * (one * slopes[0] + other * slopes[1] + slopes[2])
    width, peak, total = sqrt(spread), zero, zero
    for node in range(len(_NODES)):
        x = centre + width * _NODES[node]
        of_tails = powers[0] * ln(_base(first, x, zero)) + powers[1] * ln(_base(second, x, zero))
        height = x * slopes[2] - 0.5 * (curvatures[2] * x * x + of_tails)
        peak = peak if node else height
        total += _WEIGHTS[node] * exp(height - peak)
    return peak + ln(width * total)


@kernel
def log_integrals(slopes: np.ndarray, curvatures: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """One for each column. The rows are the factors', with the normal one last."""
    count, slot = slopes.shape[1], 2 * WIDTH
    rows = np.ones((9, count + -count % slot))
    for i in range(count):
        for j in range(3):
            rows[j, i], rows[3 + j, i] = slopes[j, i], curvatures[j, i]
        rows[6, i], rows[7, i] = powers[0, i], powers[1, i]
    flat, length = rows.ravel(), rows.shape[1] // slot
    for i in range(length):
        a, b, c = load(flat, i), load(flat, length + i), load(flat, 2 * length + i)
        d, e = load(flat, 3 * length + i), load(flat, 4 * length + i)
        f, g = load(flat, 5 * length + i), load(flat, 6 * length + i)
        h = load(flat, 7 * length + i)
        real = _log_integral((a.real, b.real, c.real), (d.real, e.real, f.real), (g.real, h.real))
        imag = _log_integral((a.imag, b.imag, c.imag), (d.imag, e.imag, f.imag), (g.imag, h.imag))
        store(flat, 8 * length + i, as_complex(real, imag))
    return rows[8, :count]
