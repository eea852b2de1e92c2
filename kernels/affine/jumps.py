"""Normal jumps in the log price, as a term of the characteristic exponent.

A compensated jump of size N(m, s^2), at unit rate, adds to ``log E exp(z X)``

    J = exp(z m + z^2 s^2 / 2) - 1 - z (exp(m + s^2 / 2) - 1).

At a constant rate that is all. At the rate ``intensity v``, the Riccati equation's q becomes
``q - 2 intensity J``, whose real part is no smaller.
"""

from math import expm1

from custom_ops.kernels.compiling import inlined
from custom_ops.kernels.vector.elementary import cexp
from custom_ops.kernels.vector.lanes import Lanes


@inlined
def mean_jump(m: float, s: float) -> float:
    """The expected relative change of the price in a jump."""
    return expm1(m + 0.5 * s * s)


@inlined
def jump_exponent(z: Lanes, m: float, s: float) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """J, its derivatives in m and s, and the exponential in it."""
    size, moment = mean_jump(m, s), cexp(z * (m + 0.5 * s * s * z))
    return (
        moment - 1.0 - size * z,
        z * (moment - (1 + size)),
        s * z * (z * moment - (1 + size)),
        moment,
    )


@inlined
def real_jump_exponent(z: float, m: float, s: float) -> float:
    """J for a real z."""
    return expm1(z * (m + 0.5 * s * s * z)) - z * mean_jump(m, s)
