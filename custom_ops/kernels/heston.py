"""Heston option values with analytic derivatives, on a Fourier grid chosen from the parameters.

Work is shared at two levels: the Riccati solution by all quotes of one maturity, and the
characteristic function by all strikes of one maturity and variance.
"""

from math import exp, inf, log, pi, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.elementary import cexp, norm
from custom_ops.kernels.lanes import WIDTH, load, pair, store
from custom_ops.kernels.lewis import SUMS, Floats, nodes, sums, time_value
from custom_ops.kernels.riccati import solve, solve_real

type Parameters = tuple[float, float, float, float]  # kappa, kappa_theta, sigma, rho

MAX_NODES = 2**17
_ROWS = 9  # slots per block of nodes in the table of exponents
_SLOT = 2 * WIDTH


@kernel
def heston_values(
    k: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: NDArray[np.int64],
    tolerance: float,
    greeks: bool,
) -> Floats:
    """Out-of-the-money option values per unit of discounted forward, and their derivatives.

    Parameters
    ----------
    k, maturity, v
        Log of strike over forward, years to expiry and spot variance of each of n quotes.
    parameters
        Risk-neutral kappa, kappa * theta, sigma and rho, in one row or in n rows.
    order
        A permutation of the quotes. It is fastest if it sorts by parameters, maturity and v.
    tolerance
        The error allowed for each of the two tails and for the cut-off.
    greeks
        Differentiate in the forward instead of the parameters.

    Returns
    -------
    array (6, n)
        The value and its derivatives in v, kappa, kappa * theta, sigma and rho. With `greeks`,
        rows 2 and 3 are the call's delta and forward * gamma instead. A quote is NaN if its input
        is invalid or if it needs more than MAX_NODES nodes.
    """
    out = np.full((SUMS, len(k)), np.nan)
    table, terms = np.empty(64 * _ROWS * _SLOT), np.empty(64 * SUMS * _SLOT)
    left = right = inf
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

        # Rounding in the sum grows as e^(k/2), so remote strikes are bounded instead of priced.
        log_tolerance = log(tolerance)
        left, left_cost = _tail(model, tau, v_high, -1.0, left, log_tolerance)
        right, right_cost = _tail(model, tau, v_high, 1.0, right, log_tolerance)
        k_min = -left_cost / (left + 0.5)
        k_max = right_cost / (right - 0.5) if right > 0.5 else inf
        k_low, k_high = min(max(k_low, k_min), k_max), max(min(k_high, k_max), k_min)
        period = max(
            k_high + (left_cost + k_high / 2) / left, (right_cost + k_low / 2) / right - k_low
        )
        aliasing = 1 / (1 + exp(period / 2))
        # Past the cut-off the integrand falls fast enough that the rest is under |phi| / (4 pi u).
        floor = 4 * pi * tolerance * exp(-max(k_high, 0.0) / 2)
        table, filled = _exponents(table, model, tau, period, v_low, floor, greeks)
        if len(terms) < filled * SUMS * _SLOT:
            terms = np.empty(len(table))

        variance, blocks = -1.0, 0
        for i in order[start:stop]:
            if not k_min < k[i] < k_max:
                out[:, i] = 0.0
                if greeks and k[i] < 0:
                    out[2, i] = 1.0
                continue
            if v[i] != variance:
                variance = v[i]
                blocks = _integrands(terms, table, filled, model[1], variance, floor, greeks)
            root = exp(k[i] / 2)
            if blocks == 0 or root * 1e-15 > max(tolerance, 1e-9):
                continue
            integrals = sums(terms, 0, SUMS, blocks, k[i], period)
            out[0, i] = time_value(integrals[0], root, aliasing)
            for row in range(1, SUMS):
                out[row, i] = -root * integrals[row]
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
) -> tuple[Floats, Floats]:
    """`heston_values` for one vector of parameters, split into the values and their Jacobian."""
    if not len(k) == len(maturity) == len(v) == len(order) or len(parameters) != 4:
        raise ValueError("The Heston kernel needs four parameters and quote arrays of one length")
    out = heston_values(k, maturity, v, parameters.reshape(1, 4), order, tolerance, np.bool_(False))
    return out[0], out[1:]


@kernel
def heston_exponent(
    u: float, tau: float, v: float, kappa: float, kappa_theta: float, sigma: float, rho: float
) -> complex:
    """``log E exp((1/2 + iu) X)`` at one point, for the log X of the price over its forward."""
    z = pair(0.5, u)
    a, B = solve((z - z * z).real, kappa - rho * sigma * z, sigma * sigma, tau)[:2]
    exponent = kappa_theta * a + v * B
    return complex(exponent.real[0], exponent.imag[0])


@inlined
def _row(parameters: Floats, i: int) -> Parameters:
    j = i if len(parameters) > 1 else 0
    return parameters[j, 0], parameters[j, 1], parameters[j, 2], parameters[j, 3]


@inlined
def _is_valid(model: Parameters, tau: float) -> bool:
    kappa, kappa_theta, sigma, rho = model
    finite = abs(kappa) + kappa_theta + sigma + tau < inf
    return finite and kappa_theta >= 0 and sigma >= 0 and abs(rho) <= 1 and tau > 0


@helper
def _tail(
    model: Parameters, tau: float, v: float, side: float, guess: float, log_tolerance: float
) -> tuple[float, float]:
    """Bound the options on one side by the moment of order z = 1/2 + side w (Chernoff).

    Returns w and a cost such that each is worth at most tolerance exp(cost + (1 - z) k). The
    search for the w that makes cost / w least starts from `guess`, the last maturity's answer.
    """
    kappa, kappa_theta, sigma, rho = model
    best, best_cost = 0.5, -log_tolerance  # the moments of order 0 and 1 are both 1
    w = min(1.25 * guess, sqrt(-2 * log_tolerance / (tau * (v + kappa_theta * tau / 2) + 1e-16)))
    for factor in (0.8, 1.25):
        while 0.501 < w < 1e9:
            b = kappa - rho * sigma * (0.5 + side * w)
            a, B = solve_real(0.25 - w * w, b, sigma * sigma, tau)
            cost = kappa_theta * a + v * B - log(2 * w) - log_tolerance if inf > B else inf
            cost = max(cost, 1.0)
            if cost / w < best_cost / best:
                best, best_cost = w, cost
            elif best > 0.5:
                break
            w = 0.5 + (w - 0.5) * factor
        if not best > guess:
            break
        w = 1.25 * best
    return best, best_cost


@helper
def _exponents(
    table: Floats,
    model: Parameters,
    tau: float,
    period: float,
    v: float,
    floor: float,
    greeks: bool,
) -> tuple[Floats, int]:
    """Tabulate a, B and their derivatives until the integrand at variance v is negligible.

    Returns the table, which is replaced if it has to grow, and the number of blocks filled.
    """
    kappa, kappa_theta, sigma, rho = model
    for block in range(MAX_NODES // WIDTH):
        slot = block * _ROWS
        if (slot + _ROWS) * _SLOT > len(table):
            table = np.concatenate((table, table))
        u = nodes(block, period)
        z, q = pair(0.5, u), u * u + 0.25
        a, B, a_b, B_b, a_s, B_s = solve(q, kappa - rho * sigma * z, sigma * sigma, tau)
        store(table, slot, pair((2 / period) / q, u))
        store(table, slot + 1, a)
        store(table, slot + 2, B)
        store(table, slot + 3, kappa_theta * a_b)
        store(table, slot + 4, B_b)
        store(table, slot + 5, kappa_theta * (2 * sigma * a_s - rho * z * a_b))
        store(table, slot + 6, 2 * sigma * B_s - rho * z * B_b)
        store(table, slot + 7, -sigma * kappa_theta * z * a_b)
        store(table, slot + 8, -sigma * z * B_b)
        size = exp((kappa_theta * a.real + v * B.real)[WIDTH - 1])
        if not size > 0.999 * _negligible(floor, u[WIDTH - 1], greeks):
            break
    return table, block + 1


@inlined
def _negligible(floor: float, u: float, greeks: bool) -> float:
    """The modulus of phi below which the sum may stop. Gamma's integrand lacks the 1 / u^2."""
    return floor if greeks else floor * u


@helper
def _integrands(
    terms: Floats,
    table: Floats,
    filled: int,
    kappa_theta: float,
    v: float,
    floor: float,
    greeks: bool,
) -> int:
    """Fill in the weighted integrands at variance v. Returns the blocks needed, or 0 if too few."""
    for block in range(filled):
        row, slot = block * _ROWS, block * SUMS
        grid, a, B = load(table, row), load(table, row + 1), load(table, row + 2)
        weight, u = grid.real, grid.imag
        phi = cexp(kappa_theta * a + v * B)
        term = weight * phi
        store(terms, slot, term)
        store(terms, slot + 1, term * B)
        if greeks:
            store(terms, slot + 2, term * pair(0.5, u))
            store(terms, slot + 3, term * -(u * u + 0.25))
        else:
            store(terms, slot + 2, term * (load(table, row + 3) + v * load(table, row + 4)))
            store(terms, slot + 3, term * a)
        store(terms, slot + 4, term * (load(table, row + 5) + v * load(table, row + 6)))
        store(terms, slot + 5, term * (load(table, row + 7) + v * load(table, row + 8)))
        if norm(phi)[WIDTH - 1] < _negligible(floor, u[WIDTH - 1], greeks) ** 2:
            return block + 1
    return 0
