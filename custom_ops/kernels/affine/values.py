"""The kernels that price options under the models of `square_root`."""

from typing import Any

import numpy as np

from custom_ops.kernels.affine.driver import DELTA, SLOPES, SLOT, exponent_at, fourier_driver
from custom_ops.kernels.affine.square_root import PER_FACTOR, SQUARE_ROOT, slot_of
from custom_ops.kernels.compiling import helper, kernel
from custom_ops.kernels.grouping import Floats, Indices
from custom_ops.kernels.vector.wide import aligned, pair

_values, _tabulate = fourier_driver(SQUARE_ROOT), SQUARE_ROOT.tabulate


@kernel
def affine_values(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: Indices,
    tolerance: float,
    constant_rate: bool,
    wanted: int,
) -> Floats:
    """Out-of-the-money option values per unit of discounted forward, and their derivatives.

    Parameters
    ----------
    k, maturity
        Log of strike over forward, and years to expiry, of each of n quotes.
    v
        The spot variances, as (quote, factor).
    parameters, constant_rate
        Risk-neutral and as in `square_root`, in one row or in n rows.
    order
        A permutation of the quotes. It is fastest if it sorts by parameters, maturity and v.
    tolerance
        The error allowed for each of the two tails and for the cut-off.
    wanted
        The driver's VALUES, SLOPES, DELTA or GAMMA.

    Returns
    -------
    array (rows, n)
        At k = 0 the option is the call. A quote is NaN if its input is invalid or if it needs more
        than MAX_NODES nodes.
    """
    factors, columns = v.shape[1], parameters.shape[1]
    if factors == 0 or columns - PER_FACTOR * factors not in (0, 3, 4, 5 * constant_rate):
        raise ValueError("A model has 4 parameters for each factor, and 0, 3, 4 or 5 for its jumps")
    slots = slot_of(columns, factors)
    return _values(k, maturity, v, parameters, order, tolerance, wanted, constant_rate, slots)


@kernel
def affine_exponent(
    u: float, tau: float, v: Floats, parameters: Floats, constant_rate: bool
) -> complex:
    """``log E exp((1/2 + iu) X)`` at one point, for the log X of the price over its forward."""
    table = aligned(slot_of(len(parameters), len(v)) * SLOT)
    slot: Any = np.int64(0)  # for a literal 0, numba would compile the exponent a second time
    _tabulate((parameters, constant_rate, v, tau), pair(u, 0.0).real, table, slot)
    exponent = exponent_at(v, table, slot)
    return complex(exponent.real[0], exponent.imag[0])


@kernel
def affine_panel(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: Indices,
    tolerance: float,
    constant_rate: bool = True,
) -> tuple[Floats, Floats]:
    """The values for one vector of parameters, and their Jacobian in v and those."""
    row, settings = np.atleast_2d(parameters), (np.bool_(constant_rate), np.int64(SLOPES))
    out = affine_values(k, maturity, _by_factor(v), row, order, tolerance, *settings)
    return out[0], out[1:]


@kernel
def affine_slopes(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: Indices,
    tolerance: float,
    constant_rate: bool,
    in_k: bool,
) -> tuple[Floats, Floats]:
    """The values, and their derivatives in the maturity, v, each parameter and, with `in_k`, k.

    A value is the same in any unit of time. Lengthening the maturity by a share is therefore like
    raising v, kappa, sigma, mu and constant rates of jumps by that share and kappa theta by twice
    it, and lowering the co-jumps' slope by it.
    """
    spot, wanted = _by_factor(v), DELTA if in_k else SLOPES
    out = affine_values(k, maturity, spot, parameters, order, tolerance, constant_rate, wanted)
    values, factors = out[0].copy(), spot.shape[1]
    of_factor, of_jumps = (1.0, 2.0, 1.0, 0.0), (1.0 * constant_rate, 0.0, 0.0, 1.0, -1.0)
    for i in range(len(k)):
        total = 0.0
        for factor in range(factors):
            total += spot[i, factor] * out[1 + factor, i]
        for column, x in enumerate(parameters[i if len(parameters) > 1 else 0]):
            beyond = column - PER_FACTOR * factors
            share = of_factor[column % PER_FACTOR] if beyond < 0 else of_jumps[beyond]
            total += share * x * out[1 + factors + column, i]
        out[0, i] = total / maturity[i]
        if in_k:
            out[-1, i] = values[i] - out[-1, i]
    return values, out


@kernel
def constant_rate_slopes(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: Indices,
    tolerance: float,
    in_k: bool,
) -> tuple[Floats, Floats]:
    """`affine_slopes` for any jumps at a constant rate."""
    return affine_slopes(k, maturity, v, parameters, order, tolerance, np.bool_(True), in_k)


@helper
def _by_factor(v: Floats) -> Floats:
    """The variances as (quote, factor), where those of one factor may come as a vector."""
    return v.reshape((len(v), 1 if v.ndim == 1 else v.shape[-1]))
