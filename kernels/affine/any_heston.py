"""`heston_values` for options that may each have their own parameters, with every derivative."""

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.affine.heston import GREEKS, SLOPES, heston_values
from custom_ops.kernels.affine.lewis import Floats
from custom_ops.kernels.compiling import kernel


@kernel
def values_and_slopes(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: NDArray[np.int64],
    tolerance: float,
    constant_rate: bool,
    in_k: bool,
) -> tuple[Floats, Floats]:
    """The values, and their derivatives in the maturity, v and each parameter, as rows.

    With `in_k` there is one row instead: the derivative in k. At k = 0 it is the call's.

    A value is the same in any unit of time. Lengthening the maturity by a share is therefore like
    raising v, kappa, sigma and a constant rate of jumps by that share, and kappa theta by twice it.
    """
    if not len(k) == len(maturity) == len(v) == len(order) or len(parameters) not in (1, len(k)):
        raise ValueError("A pricer's arguments have lengths that do not broadcast")
    wanted = GREEKS if in_k else SLOPES
    out = heston_values(k, maturity, v, parameters, order, tolerance, wanted, constant_rate)
    slopes = out[:1].copy() if in_k else out.copy()
    for i in range(len(k)):
        if in_k:
            slopes[0, i] = out[0, i] - out[2, i] + (k[i] < 0)
            continue
        law = parameters[i if len(parameters) > 1 else 0]
        total = v[i] * out[1, i] + law[0] * out[2, i] + 2 * law[1] * out[3, i] + law[2] * out[4, i]
        if constant_rate:
            total += law[4] * out[6, i]
        slopes[0, i] = total / maturity[i]
    return out[0], slopes
