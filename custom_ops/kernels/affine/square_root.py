"""Sums of square-root factors with jumps, and the kernels that price options under them."""

from math import expm1, inf, nan, sqrt
from typing import Any

import numpy as np

from custom_ops.kernels.affine.driver import (
    DELTA,
    LEVEL,
    SLOPES,
    SLOT,
    Exponent,
    Model,
    exponent_at,
    fourier_driver,
)
from custom_ops.kernels.affine.riccati import (
    jump_exponent,
    mean_jump,
    real_jump_exponent,
    solve,
    solve_real,
)
from custom_ops.kernels.compiling import borrowing, helper, kernel
from custom_ops.kernels.grouping import Floats, Indices
from custom_ops.kernels.vector.elementary import norm
from custom_ops.kernels.vector.lanes import Lanes, store
from custom_ops.kernels.vector.wide import WIDTH, aligned, load, pair

# The characteristic exponent of independent square-root factors with jumps, in closed form.
#
# A row of parameters has kappa, kappa * theta, sigma and rho for each factor. What follows them is
#
#     nothing                     for no jumps;
#     intensity, m, s             for normal jumps in the log price, with that mean and deviation;
#     intensity, m, s, base       for more such jumps, at the constant rate `base`; or
#     intensity, m, s, mu, slope  for co-jumps, in which the first factor jumps too. See `jumps`.
#
# The one setting is `constant_rate`. With it there are `intensity` jumps a year, and without it
# that many times the first factor. Co-jumps need a constant rate.
#
# After the driver's slots, the table has two for each parameter: the derivative of A, and that of
# the B of the parameter's own factor. The jumps belong to the first.


PER_FACTOR = 4


@borrowing
def slot_of(column: int, factors: int) -> int:
    """The first of the two slots for this parameter's derivatives, from the start of a block."""
    return LEVEL + 1 + factors + 2 * column


@borrowing
def _factor(parameters: Floats, factor: int) -> tuple[float, float, float, float]:
    at = PER_FACTOR * factor
    return parameters[at], parameters[at + 1], parameters[at + 2], parameters[at + 3]


@borrowing
def _jumps(parameters: Floats, factors: int) -> tuple[float, float, float, float, float, float]:
    """The intensity, m, s, base, mu and slope. Those that the row leaves out are 0."""
    p, at = parameters, PER_FACTOR * factors
    if len(p) == at:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    base = p[at + 3] if len(p) == at + 4 else 0.0
    mu, slope = (p[at + 3], p[at + 4]) if len(p) == at + 5 else (0.0, 0.0)
    return p[at], p[at + 1], p[at + 2], base, mu, slope


@borrowing
def _rough_variance(model: Model) -> float:
    parameters, _, v, tau = model
    intensity, m, s, base, mu, slope = _jumps(parameters, len(v))
    valid = intensity + base + mu + abs(slope) < inf and abs(m) + s * s < 100
    valid &= min(intensity, s, base, mu) >= 0 and mu * slope < 1
    variance = 0.0
    for factor in range(len(v)):
        kappa, kappa_theta, sigma, rho = _factor(parameters, factor)
        valid &= abs(kappa) + kappa_theta + sigma < inf
        valid &= min(kappa_theta, sigma) >= 0 and abs(rho) <= 1
        variance += tau * (v[factor] + kappa_theta * tau / 2)
    return variance if valid else nan


@borrowing
def _log_moment(model: Model, z: float) -> float:
    parameters, constant_rate, v, tau = model
    intensity, m, s, base, mu, slope = _jumps(parameters, len(v))
    rate, result = base + constant_rate * intensity, 0.0
    for factor in range(len(v)):
        kappa, kappa_theta, sigma, rho = _factor(parameters, factor)
        q = z * (1 - z)
        if factor == 0 and intensity > 0 and not constant_rate:
            q -= 2 * intensity * real_jump_exponent(z, m, s, 0.0, 0.0, 0.0)
        a, B = solve_real(q, kappa - rho * sigma * z, sigma * sigma, tau)
        if not inf > B:
            return inf
        result += kappa_theta * a + v[factor] * B
        if factor == 0 and rate > 0:
            # B rises over time, so its last value gives a bound.
            result += rate * tau * real_jump_exponent(z, m, s, mu, slope, B)
    return result


@borrowing
def _tabulate(model: Model, u: Lanes, table: Floats, slot: int) -> float:
    parameters, constant_rate, v, tau = model
    of_jumps = len(parameters) - PER_FACTOR * len(v)
    intensity, m, s, base, _, _ = _jumps(parameters, len(v))
    z, plain, zero = pair(0.5, u), pair(u * u + 0.25, 0.0), pair(0.0, 0.0)
    J, J_m, J_s, moment = jump_exponent(z, m, s) if of_jumps else (zero, zero, zero, zero)
    # A, and the derivatives of A and of the first B in ``intensity J``.
    level, A_J, B_J = zero, pair(tau, 0.0), zero
    for factor in range(len(v)):
        kappa, kappa_theta, sigma, rho = _factor(parameters, factor)
        sets_rate = factor == 0 and of_jumps > 0 and not constant_rate
        q = plain - 2 * intensity * J if sets_rate else plain
        a, B, a_b, B_b, a_s, B_s, _ = solve(q, kappa - rho * sigma * z, sigma * sigma, tau, None)
        level += kappa_theta * a
        store(table, slot + LEVEL + 1 + factor, B)
        at = slot + slot_of(PER_FACTOR * factor, len(v))
        _store_slopes(table, at, z, sigma, rho, kappa_theta * a_b, kappa_theta * a_s)
        _store_slopes(table, at + 1, z, sigma, rho, B_b, B_s)
        store(table, at + 2, a)
        if sets_rate:
            # Scaling q by c and sigma^2 by 1 / c scales a and B by c: hence their slopes in q.
            A_J = -2 * kappa_theta * (a + sigma * sigma * a_s) / q
            B_J = -2.0 * (B + sigma * sigma * B_s) / q
    if not of_jumps:
        store(table, slot + LEVEL, level)
        return 0.0

    rate = base + constant_rate * intensity
    store(table, slot + LEVEL, level + rate * tau * J)
    at = slot + slot_of(PER_FACTOR * len(v), len(v))
    for i, in_J, of_base in ((0, A_J, base * tau), (1, B_J, 0.0)):
        at_both_rates = intensity * in_J + of_base
        store(table, at + i, in_J * J)
        store(table, at + i + 2, at_both_rates * J_m)
        store(table, at + i + 4, at_both_rates * J_s)
    if of_jumps == 4:
        store(table, at + 6, tau * J)
        store(table, at + 7, zero)
    swing = _add_co_jumps(model, z, plain, moment, table, slot) if of_jumps == 5 else tau * moment
    if intensity > 0 and not constant_rate:
        rate += intensity * _mean_variance(model)
    # Jumps of nearly one size make phi dip and then revive, by at most this much.
    return min(200.0, rate * (sqrt(norm(swing)[WIDTH - 1]) - swing.real[WIDTH - 1]))


@borrowing
def _store_slopes(
    table: Floats, at: int, z: Lanes, sigma: float, rho: float, in_b: Lanes, in_s: Lanes
) -> None:
    """Derivatives in kappa, sigma and rho, from those in the Riccati equation's b and s."""
    store(table, at, in_b)
    store(table, at + 4, 2 * sigma * in_s - rho * z * in_b)
    store(table, at + 6, -sigma * z * in_b)


@borrowing
def _mean_variance(model: Model) -> float:
    """At least the first factor's mean until expiry, when weighed by the price's root."""
    parameters, _, v, tau = model
    kappa, kappa_theta, sigma, rho = _factor(parameters, 0)
    growth = max(0.5 * rho * sigma - kappa, 1e-9) * tau
    return (v[0] + kappa_theta * tau / 2) * expm1(growth) / growth


@borrowing
def _add_co_jumps(
    model: Model, z: Lanes, q: Lanes, moment: Lanes, table: Floats, slot: int
) -> Lanes:
    """Add what the variance's jumps change in A. Returns the term of `jumps` that oscillates."""
    parameters, _, v, tau = model
    kappa, _, sigma, rho = _factor(parameters, 0)
    intensity, m, s, _, mu, slope = _jumps(parameters, len(v))
    over_c = 1.0 / (1.0 - mu * slope * z)
    h = mu * over_c
    H, _, H_b, _, H_s, _, H_h = solve(q, kappa - rho * sigma * z, sigma * sigma, tau, h)
    swing = moment * (tau + h * H) * over_c
    lift = 1 / (1 - mu * slope)
    growth = tau * (1 + mean_jump(m, s))
    # Over jumps in the price alone: the excess of that term, and that of the compensation.
    excess, drag = swing - tau * moment, growth * lift * mu * slope
    weight = intensity * moment * over_c
    in_b, in_s, in_h = weight * h * H_b, weight * h * H_s, weight * (H + h * H_h)
    first, at = slot + slot_of(0, len(v)), slot + slot_of(PER_FACTOR * len(v), len(v))
    for place, change in (
        (slot + LEVEL, intensity * (excess - drag * z)),
        (first, in_b),
        (first + 4, 2 * sigma * in_s - rho * z * in_b),
        (first + 6, -sigma * z * in_b),
        (at, excess - drag * z),
        (at + 2, intensity * z * (excess - drag)),
        (at + 4, intensity * s * z * (z * excess - drag)),
    ):
        store(table, place, load(table, place) + change)
    in_product = intensity * z * (swing * over_c - growth * lift * lift)
    store(table, at + 6, slope * in_product + in_h * over_c * over_c)
    store(table, at + 8, mu * in_product + in_h * h * h * z)
    return swing


@borrowing
def _weigh_slopes(
    model: Model, v: Floats, table: Floats, slot: int, weight: Lanes, out: Floats, first: int
) -> None:
    parameters, constant_rate, _, _ = model
    for factor in range(len(v)):
        column, spot = PER_FACTOR * factor, v[factor]
        at, to = slot + slot_of(column, len(v)), first + column
        store(out, to, weight * (load(table, at) + spot * load(table, at + 1)))
        store(out, to + 1, weight * load(table, at + 2))
        store(out, to + 2, weight * (load(table, at + 4) + spot * load(table, at + 5)))
        store(out, to + 3, weight * (load(table, at + 6) + spot * load(table, at + 7)))
    for column in range(PER_FACTOR * len(v), len(parameters)):
        at = slot + slot_of(column, len(v))
        slope = load(table, at) if constant_rate else load(table, at) + v[0] * load(table, at + 1)
        store(out, first + column, weight * slope)


SQUARE_ROOT = Exponent(_rough_variance, _log_moment, _tabulate, _weigh_slopes)


# The kernels that price options under the models of `square_root`.


_values = fourier_driver(SQUARE_ROOT)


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
