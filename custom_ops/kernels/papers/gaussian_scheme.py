"""The Gaussian scheme of Cheng, Gallant, Ji and Lee (2007) by quadrature, with derivatives.

Given the integrals U and V of `loglinear_moments`, a call is Black's with log forward
rho V - rho^2 U / 2 and total variance (1 - rho^2) U. The scheme takes (U, V) to be normal and
averages over a 5 by 5 Gauss-Hermite rule, leaving out the nodes where U is not positive (eq 34).
A value therefore jumps where the spread of U crosses 0.350 or 0.738 of its mean.
"""

from math import exp as scalar_exp
from math import inf

import numpy as np

from custom_ops.kernels.black import black, unspanned
from custom_ops.kernels.compiling import inlined, kernel
from custom_ops.kernels.grouping import Floats, Indices, run_end
from custom_ops.kernels.papers.loglinear_moments import (
    SLOT,
    Gaussian,
    gaussian,
    law_of,
    step_count,
    tabulate,
    workspace,
)
from custom_ops.kernels.vector.elementary import exp
from custom_ops.kernels.vector.lanes import WIDTH, load, pair, sqrt, store, total, where_less

_BLOCKS = -(-25 // WIDTH)


def _product_rule() -> Floats:
    """Two slots for each block of nodes: (t1, t2) and (weight, 0). The padding has no weight."""
    t, weight = np.polynomial.hermite_e.hermegauss(5)
    rule = np.zeros((4, _BLOCKS * WIDTH))
    rule[:3, :25] = np.repeat(t, 5), np.tile(t, 5), np.outer(weight, weight).ravel()
    return rule.reshape(4, _BLOCKS, WIDTH).transpose(1, 0, 2).ravel()


_RULE = _product_rule()


@kernel
def gaussian_values(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: Indices,
    steps_per_year: float,
    interpolated: bool,
) -> Floats:
    """The scheme's calls per unit of discounted forward less max(1 - e^k, 0), with derivatives.

    Parameters
    ----------
    k, maturity, v
        Log of strike over forward, years to expiry and spot variance of each of n quotes.
    parameters
        Intercept, kappa, sigma and rho of ``d log v = (intercept - kappa log v) dt + sigma dW``,
        in one row or in n rows.
    order
        A permutation of the quotes. It is fastest if it sorts by parameters, maturity and v.
    steps_per_year
        A maturity is cut into the nearest whole number of Euler steps, and at least one.
    interpolated
        Sum cubics through the terms of the moments' double sums: GS(QI) instead of GS(Q).

    Returns
    -------
    array (10, n)
        The value, which can be negative; its derivatives in v and the parameters; and the four
        moments of `gaussian` that it rests on. A quote is NaN if its input is invalid, if it needs
        more than MAX_STEPS steps or if it overflows.
    """
    out = np.full((10, len(k)), np.nan)
    table, pairs = workspace(maturity, steps_per_year)
    nodes = np.empty(3 * _BLOCKS * SLOT)
    stop = 0
    while stop < len(k):
        start, stop = stop, run_end(maturity, parameters, order, stop)
        tau, law = maturity[order[start]], law_of(parameters, order[start])
        n = step_count(tau, law, steps_per_year)
        if n == 0:
            continue
        terms = tabulate(table, pairs, tau, n, law, interpolated)
        variance = -1.0
        for position in range(start, stop):
            i = order[position]
            if not (0 < v[i] < inf and abs(k[i]) < inf):
                continue
            if v[i] != variance:
                variance = v[i]
                moments = gaussian(table, pairs, terms, tau, n, law, variance)
                mass = _place_nodes(nodes, moments, law[3])
            _integrate(out, i, nodes, mass, moments, law[3], k[i])
    return out


@kernel
def gaussian_panel(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: Indices,
    interpolated: bool,
) -> tuple[Floats, Floats]:
    """`gaussian_values` for one law and daily steps, split into the values and their Jacobian."""
    if not len(k) == len(maturity) == len(v) == len(order) or len(parameters) != 4:
        raise ValueError("The Gaussian scheme needs four parameters and quote arrays of one length")
    out = gaussian_values(k, maturity, v, parameters.reshape(1, 4), order, 252.0, interpolated)
    return out[0], out[1:6]


@inlined
def _place_nodes(nodes: Floats, moments: Gaussian, rho: float) -> float:
    """Store what all strikes share at each node. Returns the weight of the nodes that are kept."""
    mean, spread, loading, residual = moments
    mass = pair(0.0, 0.0).real
    for block in range(_BLOCKS):
        t = load(_RULE, 2 * block)
        U = mean.real + spread.real * t.real
        weight = where_less(0.0, U, load(_RULE, 2 * block + 1).real, 0.0)
        U = where_less(0.0, U, U, mean.real)
        V = loading.real * t.real + residual.real * t.imag
        shift = rho * (V - 0.5 * rho * U)
        deviation = unspanned(rho) * sqrt(U)
        store(nodes, 3 * block, pair(shift, exp(shift)))
        store(nodes, 3 * block + 1, pair(deviation, 1.0 / deviation))
        store(nodes, 3 * block + 2, pair(weight, U))
        mass += weight
    return total(mass)


@inlined
def _integrate(
    out: Floats, i: int, nodes: Floats, mass: float, moments: Gaussian, rho: float, k: float
) -> None:
    """Fill in column i, unless any of it is not finite."""
    strike = scalar_exp(k)
    value = by_mean = by_spread = by_loading = by_residual = by_rho = pair(0.0, 0.0).real
    for block in range(_BLOCKS):
        t, forward = load(_RULE, 2 * block), load(nodes, 3 * block)
        deviation, rest = load(nodes, 3 * block + 1), load(nodes, 3 * block + 2)
        weight, U = rest.real, rest.imag
        moneyness = (forward.real - k) * deviation.imag
        call, delta, vega = black(forward.imag, strike, moneyness, deviation.real, 1.0)
        delta, gamma = weight * delta, weight * vega * deviation.imag
        by_U = 0.5 * (1 - rho * rho) * gamma - 0.5 * rho * rho * delta
        value += weight * call
        by_mean += by_U
        by_spread += by_U * t.real
        by_loading += delta * t.real
        by_residual += delta * t.imag
        by_rho -= U * (delta + gamma)

    mean, spread, loading, residual = moments
    by_V = total(by_loading) * loading + total(by_residual) * residual
    slopes = (total(by_mean) * mean.imag + total(by_spread) * spread.imag + rho * by_V.imag) / mass
    price = total(value) / mass - max(1 - strike, 0.0)
    rho_slope = (by_V.real[0] + rho * total(by_rho)) / mass
    if abs(price + total(slopes) + rho_slope) < inf:
        out[0, i], out[5, i] = price, rho_slope
        for row in range(4):
            out[1 + row, i], out[6 + row, i] = slopes[row], moments[row].real[0]
