"""Black's formula summed over a Poisson number of normal jumps, on lanes."""

from math import exp as scalar_exp
from math import nan

from custom_ops.kernels.affine.jumps import mean_jump
from custom_ops.kernels.black import black
from custom_ops.kernels.compiling import helper
from custom_ops.kernels.vector.elementary import exp
from custom_ops.kernels.vector.lanes import Lanes, sqrt, total

_NEGLIGIBLE = 1e-10
_MAX_COUNT = 280.0  # beyond it, the chance of no jump is less than `exp` can give


@helper
def merton(
    log_forward: Lanes, variance: Lanes, count: Lanes, m: float, s: float, k: float, sign: float
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """A call (sign 1) or put (-1) struck at e^k, and its derivatives in the first five arguments.

    `count` is the expected number of jumps. They are N(m, s^2) in the log, and compensated.
    """
    size, strike = mean_jump(m, s), scalar_exp(k)
    log_forward = log_forward - size * count
    forward, weight = exp(log_forward), exp(-count)
    value = in_forward = in_variance = in_count = in_m = in_square = before = 0.0 * count
    if not max(count[0], count[1], count[2], count[3]) < _MAX_COUNT:
        return value + nan, value, value, value, value, value
    for n in range(10_000):
        deviation = sqrt(variance + n * s * s)
        price, asset, vega = black(forward, strike, (log_forward - k) / deviation, deviation, sign)
        spread = 0.5 * vega / deviation
        value += weight * price
        in_forward += weight * asset
        in_variance += weight * spread
        in_count += (before - weight) * price
        in_m += n * weight * asset
        in_square += n * weight * spread
        before, weight = weight, weight * count * (1 / (n + 1))
        log_forward += m + 0.5 * s * s
        forward *= 1 + size
        if not total(weight * (forward + strike)) > _NEGLIGIBLE and not total(weight) > total(
            before
        ):
            break
    in_m -= (1 + size) * count * in_forward
    return (
        value,
        in_forward,
        in_variance,
        in_count - size * in_forward,
        in_m,
        s * (in_m + 2.0 * in_square),
    )
