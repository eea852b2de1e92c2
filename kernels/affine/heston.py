"""Heston option values, with or without jumps, and their analytic derivatives.

The Fourier grid is chosen from the parameters. Work is shared at two levels: the Riccati solution
by all quotes of one maturity, and the characteristic function by all strikes of one maturity and
variance.
"""

from math import exp, expm1, inf, log, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.affine.jumps import jump_exponent, real_jump_exponent
from custom_ops.kernels.affine.lewis import (
    MAX_NODES,
    SUMS,
    Floats,
    grid_for,
    nodes,
    one_sum,
    sums,
    tail_search,
    three_sums,
    time_value,
)
from custom_ops.kernels.affine.riccati import solve, solve_real
from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.vector.elementary import cexp, norm
from custom_ops.kernels.vector.lanes import store
from custom_ops.kernels.vector.wide import WIDTH, aligned, load, pair

# kappa, kappa_theta, sigma, rho, intensity, jump_mean, jump_sd, base_intensity
type Parameters = tuple[float, float, float, float, float, float, float, float]

VALUES, SLOPES, GREEKS = range(3)
# Slots per block of nodes in the table of exponents, without and with jumps.
_ROWS, _JUMP_ROWS = 11, 16
_SLOT = 2 * WIDTH


@kernel
def heston_values(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: NDArray[np.int64],
    tolerance: float,
    wanted: int,
    constant_rate: bool,
) -> Floats:
    """Out-of-the-money option values per unit of discounted forward, and their derivatives.

    Parameters
    ----------
    k, maturity, v
        Log of strike over forward, years to expiry and spot variance of each of n quotes.
    parameters
        Risk-neutral kappa, kappa * theta, sigma and rho, in one row or in n rows. Three more
        columns add jumps: their intensity, and the mean and standard deviation of their log size.
        An eighth adds more of them, at a constant rate.
    order
        A permutation of the quotes. It is fastest if it sorts by parameters, maturity and v.
    tolerance
        The error allowed for each of the two tails and for the cut-off.
    wanted
        VALUES alone, their SLOPES in the parameters too, or GREEKS in place of those.
    constant_rate
        Jumps come at the rate `intensity`, instead of `intensity` times v.

    Returns
    -------
    array (1, 6, 9 or 10, n)
        The value and its derivatives in v and each of the parameters. With GREEKS,
        rows 2 and 3 are the call's delta and forward * gamma instead. A quote is NaN if its input
        is invalid or if it needs more than MAX_NODES nodes.
    """
    count = 1 if wanted == VALUES else parameters.shape[1] + 2
    jumps, greeks = parameters.shape[1] > 4, wanted == GREEKS
    out = np.full((count, len(k)), np.nan)
    table, terms = aligned(64 * _JUMP_ROWS * _SLOT), aligned(64 * count * _SLOT)
    left = right = (inf, 0.0)
    stop = 0
    while stop < len(k):
        start = stop
        tau, model = maturity[order[start]], _row(parameters, order[start])
        k_low, k_high, v_low, v_high = inf, -inf, inf, -inf
        valid = _is_valid(model, tau)
        while stop == start or (
            stop < len(k)
            and maturity[order[stop]] == tau
            and _row(parameters, order[stop]) == model
        ):
            i = order[stop]
            k_low, k_high = min(k_low, k[i]), max(k_high, k[i])
            v_low, v_high = min(v_low, v[i]), max(v_high, v[i])
            valid &= 0 <= v[i] < inf and abs(k[i]) < inf
            stop += 1
        if not valid:
            continue

        law, rough = (model, constant_rate, tau, v_high), tau * (v_high + model[1] * tau / 2)
        left = _tail(law, rough, -1.0, left[0], log(tolerance))
        right = _tail(law, rough, 1.0, right[0], log(tolerance))
        k_min, k_max, period, floor = grid_for(k_low, k_high, left, right, tolerance)
        aliasing = 1 / (1 + exp(period / 2))
        table, filled = _exponents(
            table, model, jumps, constant_rate, tau, period, v_low, v_high, floor, greeks
        )
        if len(terms) < filled * count * _SLOT:
            terms = aligned(len(table))

        variance, blocks = -1.0, 0
        for i in order[start:stop]:
            if not k_min < k[i] < k_max:
                out[:, i] = 0.0
                if greeks and k[i] < 0:
                    out[2, i] = 1.0
                continue
            if v[i] != variance:
                variance = v[i]
                blocks = _integrands(
                    terms, table, filled, jumps, variance, wanted, count, model, tau
                )
            root = exp(k[i] / 2)
            if blocks == 0 or root * 1e-15 > max(tolerance, 1e-9):
                continue
            if wanted == VALUES:
                out[0, i] = time_value(one_sum(terms, blocks, k[i], period), root, aliasing)
                continue
            integrals = sums(terms, 0, count, blocks, k[i], period)
            out[0, i] = time_value(integrals[0], root, aliasing)
            for row in range(1, SUMS):
                out[row, i] = -root * integrals[row]
            if jumps:
                more = three_sums(terms, SUMS, count, blocks, k[i], period)
                for row in range(3):
                    out[SUMS + row, i] = -root * more[row]
            if count > SUMS + 3:
                last = three_sums(terms, count - 3, count, blocks, k[i], period)[2]
                out[count - 1, i] = -root * last
            if greeks:
                out[2, i] += 1 - aliasing
    return out


@kernel
def heston_panel(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: NDArray[np.int64],
    tolerance: float,
    constant_rate: bool,
) -> tuple[Floats, Floats]:
    """`heston_values` for one vector of parameters, split into the values and their Jacobian."""
    if not len(k) == len(maturity) == len(v) == len(order) or len(parameters) not in (4, 7, 8):
        raise ValueError("The Heston kernel needs 4, 7 or 8 parameters, and arrays of one length")
    row = parameters.reshape(1, len(parameters))
    out = heston_values(k, maturity, v, row, order, tolerance, np.int64(SLOPES), constant_rate)
    return out[0], out[1:]


@kernel
def heston_exponent(
    u: float, tau: float, v: float, parameters: Floats, constant_rate: bool
) -> complex:
    """``log E exp((1/2 + iu) X)`` at one point, for the log X of the price over its forward."""
    kappa, kappa_theta, sigma, rho, intensity, m, s = _row(parameters.reshape(1, -1), 0)[:7]
    z = pair(0.5, u)
    J = intensity * jump_exponent(z, m, s)[0]
    q = z - z * z - 2 * (not constant_rate) * J
    a, B = solve(q, kappa - rho * sigma * z, sigma * sigma, tau)[:2]
    exponent = kappa_theta * a + v * B + constant_rate * tau * J
    return complex(exponent.real[0], exponent.imag[0])


@inlined
def _row(parameters: Floats, i: int) -> Parameters:
    p, j = parameters, i if len(parameters) > 1 else 0
    if p.shape[1] == 4:
        return p[j, 0], p[j, 1], p[j, 2], p[j, 3], 0.0, 0.0, 0.0, 0.0
    base = p[j, 7] if p.shape[1] > 7 else 0.0
    return p[j, 0], p[j, 1], p[j, 2], p[j, 3], p[j, 4], p[j, 5], p[j, 6], base


@inlined
def _is_valid(model: Parameters, tau: float) -> bool:
    kappa, kappa_theta, sigma, rho, intensity, m, s, base = model
    finite = (
        abs(kappa) + kappa_theta + sigma + tau + intensity + base < inf and abs(m) + s * s < 100
    )
    return finite and min(kappa_theta, sigma, intensity, s, base) >= 0 and abs(rho) <= 1 and tau > 0


@inlined
def _log_moment(law: tuple[Parameters, bool, float, float], side: float, w: float) -> float:
    """``log E exp((1/2 + side w) X)``, or a little more."""
    model, constant_rate, tau, v = law
    kappa, kappa_theta, sigma, rho, intensity, m, s, base = model
    b = kappa - rho * sigma * (0.5 + side * w)
    unit = real_jump_exponent(0.5 + side * w, m, s) if intensity + base > 0 else 0.0
    J = intensity * unit if intensity > 0 else 0.0
    q, outside = (0.25 - w * w, tau * J) if constant_rate else (0.25 - w * w - 2 * J, 0.0)
    if base > 0:
        outside += base * tau * unit
    a, B = solve_real(q, b, sigma * sigma, tau)
    return kappa_theta * a + v * B + outside if inf > B else inf


_tail = tail_search(_log_moment)


@helper
def _exponents(
    table: Floats,
    model: Parameters,
    jumps: bool,
    constant_rate: bool,
    tau: float,
    period: float,
    v_low: float,
    v_high: float,
    floor: float,
    greeks: bool,
) -> tuple[Floats, int]:
    """Tabulate the exponent A + v B and its derivatives until the integrand is negligible.

    Returns the table, which is replaced if it has to grow, and the number of blocks filled.
    """
    kappa, kappa_theta, sigma, rho, intensity, m, s, base = model
    rows, inside = _JUMP_ROWS if jumps else _ROWS, 0.0 if constant_rate else 2 * intensity
    # At least the expected number of jumps, under the measure that weighs by the price's root.
    growth = max(0.5 * rho * sigma - kappa, 1e-9)
    exposure = (v_high + kappa_theta * tau / 2) * expm1(growth * tau) / growth
    expected = intensity * (tau if constant_rate else exposure) + base * tau
    for block in range(MAX_NODES // WIDTH):
        slot = block * rows
        if (slot + rows) * _SLOT > len(table):
            table, before = aligned(2 * len(table)), table
            for i in range(len(before)):
                table[i] = before[i]
        u = nodes(block, period)
        z, plain = pair(0.5, u), u * u + 0.25
        # The modulus of phi below which the sum may stop. Gamma's integrand lacks the 1 / u^2.
        negligible = floor if greeks else floor * u[WIDTH - 1]
        q, J = pair(plain, 0.0), pair(0.0, 0.0)
        if jumps:
            J, J_m, J_s, moment = jump_exponent(z, m, s)
            q -= inside * J
            store(table, slot + 11, J)
            store(table, slot + 12, J_m)
            store(table, slot + 13, J_s)
            # Jumps of nearly one size make phi dip and then revive, by at most this much.
            dip = sqrt(norm(moment)[WIDTH - 1]) - moment.real[WIDTH - 1]
            negligible *= exp(-min(expected * dip, 200.0))
        a, B, a_b, B_b, a_s, B_s = solve(q, kappa - rho * sigma * z, sigma * sigma, tau)
        A = kappa_theta * a
        if base > 0:
            A += base * tau * J
        if jumps and constant_rate:
            A += intensity * tau * J
            store(table, slot + 14, pair(tau, 0.0))
            store(table, slot + 15, pair(0.0, 0.0))
        elif jumps:
            # Scaling q by c and sigma^2 by 1 / c scales a and B by c: hence their slopes in q.
            store(table, slot + 14, -2 * kappa_theta * (a + sigma * sigma * a_s) / q)
            store(table, slot + 15, -2.0 * (B + sigma * sigma * B_s) / q)
        store(table, slot, pair((2 / period) / plain, u))
        store(table, slot + 1, A)
        store(table, slot + 2, B)
        store(table, slot + 3, kappa_theta * a_b)
        store(table, slot + 4, B_b)
        store(table, slot + 5, kappa_theta * (2 * sigma * a_s - rho * z * a_b))
        store(table, slot + 6, 2 * sigma * B_s - rho * z * B_b)
        store(table, slot + 7, -sigma * kappa_theta * z * a_b)
        store(table, slot + 8, -sigma * z * B_b)
        store(table, slot + 9, a)
        table[(slot + 10) * _SLOT] = negligible**2
        if not exp((A.real + v_low * B.real)[WIDTH - 1]) > 0.999 * negligible:
            break
    return table, block + 1


@helper
def _integrands(
    terms: Floats,
    table: Floats,
    filled: int,
    jumps: bool,
    v: float,
    wanted: int,
    count: int,
    model: Parameters,
    tau: float,
) -> int:
    """Fill in the weighted integrands at variance v. Returns the blocks needed, or 0 if too few."""
    rows, intensity, base = _JUMP_ROWS if jumps else _ROWS, model[4], model[7]
    for block in range(filled):
        row, slot = block * rows, block * count
        grid, B = load(table, row), load(table, row + 2)
        weight, u = grid.real, grid.imag
        phi = cexp(load(table, row + 1) + v * B)
        term = weight * phi
        is_last = norm(phi)[WIDTH - 1] < table[(row + 10) * _SLOT]
        if wanted == VALUES:
            store(terms, block, term)
            if is_last:
                return block + 1
            continue
        store(terms, slot, term)
        store(terms, slot + 1, term * B)
        if wanted == GREEKS:
            store(terms, slot + 2, term * pair(0.5, u))
            store(terms, slot + 3, term * -(u * u + 0.25))
        else:
            store(terms, slot + 2, term * (load(table, row + 3) + v * load(table, row + 4)))
            store(terms, slot + 3, term * load(table, row + 9))
        store(terms, slot + 4, term * (load(table, row + 5) + v * load(table, row + 6)))
        store(terms, slot + 5, term * (load(table, row + 7) + v * load(table, row + 8)))
        if jumps:
            in_J = term * (load(table, row + 14) + v * load(table, row + 15))
            J, at_both_rates = load(table, row + 11), intensity * in_J + (base * tau) * term
            store(terms, slot + SUMS, in_J * J)
            store(terms, slot + SUMS + 1, at_both_rates * load(table, row + 12))
            store(terms, slot + SUMS + 2, at_both_rates * load(table, row + 13))
            if count > SUMS + 3:
                store(terms, slot + SUMS + 3, tau * term * J)
        if is_last:
            return block + 1
    return 0
