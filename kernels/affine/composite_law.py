"""The characteristic exponent of independent square-root factors, with jumps at a constant rate.

A law is a row of numbers: kappa, kappa * theta, sigma and rho for each factor. Three more add
normal jumps in the log price: their intensity, mean m and standard deviation s. With two more, mu
and the slope of `variance_jumps`, the first factor jumps too.

The exponent is ``A + sum v B`` over the factors. A table holds, for each block of nodes, the slots

    GRID          the quadrature's weight and the node u, as one complex number
    CUT_OFF       the log |phi| under which the sum may stop with this block, as one real number
    LEVEL         A
    LEVEL + 1 + f the B of factor f

and then two for each parameter: the derivative of A, and that of its own factor's B.
"""

from math import exp, inf, sqrt

from custom_ops.kernels.affine.jumps import damped_integral, real_bound
from custom_ops.kernels.affine.lewis import Floats
from custom_ops.kernels.affine.riccati import solve, solve_real
from custom_ops.kernels.compiling import borrowing, helper, inlined
from custom_ops.kernels.vector.elementary import cexp, norm
from custom_ops.kernels.vector.lanes import Lanes, store
from custom_ops.kernels.vector.wide import WIDTH, load, pair

GRID, CUT_OFF, LEVEL = range(3)
OF_FACTOR = 4
"""The number of parameters that each factor has."""
OF_JUMPS = (0, 3, 5)

type Jumps = tuple[float, float, float, float, float]


@inlined
def first_slope(factors: int) -> int:
    """The slot of the first parameter's derivative."""
    return LEVEL + 1 + factors


@borrowing
def factor_of(law: Floats, factor: int) -> tuple[float, float, float, float]:
    at = OF_FACTOR * factor
    return law[at], law[at + 1], law[at + 2], law[at + 3]


@borrowing
def jumps_of(law: Floats, factors: int) -> Jumps:
    """The intensity, m, s, mu and the slope. Those that the law leaves out are 0."""
    at = OF_FACTOR * factors
    if len(law) == at:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    if len(law) == at + 3:
        return law[at], law[at + 1], law[at + 2], 0.0, 0.0
    return law[at], law[at + 1], law[at + 2], law[at + 3], law[at + 4]


@helper
def is_valid(law: Floats, factors: int) -> bool:
    for factor in range(factors):
        kappa, kappa_theta, sigma, rho = factor_of(law, factor)
        is_finite = abs(kappa) + kappa_theta + sigma < inf
        if not (is_finite and min(kappa_theta, sigma) >= 0 and abs(rho) <= 1):
            return False
    intensity, m, s, mu, slope = jumps_of(law, factors)
    is_finite = intensity + mu + abs(slope) < inf and abs(m) + s * s < 100
    return is_finite and min(intensity, s, mu) >= 0 and mu * slope < 1


@helper
def log_moment(given: tuple[Floats, Floats, float], side: float, w: float) -> float:
    """``log E exp((1/2 + side w) X)`` or a little more, from the law, the variances and tau."""
    law, v, tau = given
    z, result = 0.5 + side * w, 0.0
    intensity, m, s, mu, slope = jumps_of(law, len(v))
    for factor in range(len(v)):
        kappa, kappa_theta, sigma, rho = factor_of(law, factor)
        a, B = solve_real(0.25 - w * w, kappa - rho * sigma * z, sigma * sigma, tau)
        if not inf > B:
            return inf
        result += kappa_theta * a + v[factor] * B
        if factor == 0 and intensity > 0:
            result += intensity * real_bound(z, tau, B, m, s, mu, slope)
    return result


@helper
def tabulate(table: Floats, slot: int, u: Lanes, law: Floats, factors: int, tau: float) -> float:
    """Fill one block from LEVEL on. Returns how far log |phi| can still rise beyond the block."""
    z, q, zero = pair(0.5, u), pair(u * u + 0.25, 0.0), pair(0.0, 0.0)
    level = zero
    for factor in range(factors):
        kappa, kappa_theta, sigma, rho = factor_of(law, factor)
        a, B, a_b, B_b, a_s, B_s = solve(q, kappa - rho * sigma * z, sigma * sigma, tau)
        level += kappa_theta * a
        store(table, slot + LEVEL + 1 + factor, B)
        at = slot + first_slope(factors) + 2 * OF_FACTOR * factor
        _store_slopes(table, at, z, sigma, rho, kappa_theta * a_b, kappa_theta * a_s)
        _store_slopes(table, at + 1, z, sigma, rho, B_b, B_s)
        store(table, at + 2, a)
        store(table, at + 3, zero)
    store(table, slot + LEVEL, level)
    has_jumps = len(law) > OF_FACTOR * factors
    return _add_jumps(table, slot, z, q, law, factors, tau) if has_jumps else 0.0


@borrowing
def _store_slopes(
    table: Floats, at: int, z: Lanes, sigma: float, rho: float, in_b: Lanes, in_s: Lanes
) -> None:
    """Derivatives in kappa, sigma and rho, from those in the Riccati equation's b and s."""
    store(table, at, in_b)
    store(table, at + 4, 2 * sigma * in_s - rho * z * in_b)
    store(table, at + 6, -sigma * z * in_b)


@borrowing
def _add_jumps(
    table: Floats, slot: int, z: Lanes, q: Lanes, law: Floats, factors: int, tau: float
) -> float:
    """Complete a block, and return what `tabulate` does."""
    intensity, m, s, mu, slope = jumps_of(law, factors)
    of_first = slot + first_slope(factors)
    at = of_first + 2 * OF_FACTOR * factors
    moment = cexp(z * (m + 0.5 * s * s * z))
    mean_factor = exp(m + 0.5 * s * s) / (1 - mu * slope)
    integral = pair(tau, 0.0)

    if len(law) > OF_FACTOR * factors + 3:
        kappa, _, sigma, rho = factor_of(law, 0)
        over_c = 1.0 / (1.0 - mu * slope * z)
        h, B = mu * over_c, load(table, slot + LEVEL + 1)
        H, H_b, H_s, H_h = damped_integral(q, kappa - rho * sigma * z, sigma * sigma, tau, h, B)
        integral = (tau + h * H) * over_c
        weight, in_h = intensity * moment * over_c, H + h * H_h

        in_b, in_s = weight * h * H_b, weight * h * H_s
        store(table, of_first, load(table, of_first) + in_b)
        store(table, of_first + 4, load(table, of_first + 4) + 2 * sigma * in_s - rho * z * in_b)
        store(table, of_first + 6, load(table, of_first + 6) - sigma * z * in_b)

        in_product = z * (weight * integral - intensity * tau * mean_factor / (1 - mu * slope))
        store(table, at + 6, slope * in_product + weight * in_h * over_c * over_c)
        store(table, at + 8, mu * in_product + weight * in_h * h * h * z)

    uncompensated = moment * integral
    per_jump = uncompensated - tau - tau * (mean_factor - 1) * z
    store(table, slot + LEVEL, load(table, slot + LEVEL) + intensity * per_jump)
    store(table, at, per_jump)
    store(table, at + 2, intensity * z * (uncompensated - tau * mean_factor))
    store(table, at + 4, intensity * s * z * (z * uncompensated - tau * mean_factor))
    # Jumps of nearly one size make phi dip and then revive, by at most this much.
    dip = sqrt(norm(uncompensated)[WIDTH - 1]) - uncompensated.real[WIDTH - 1]
    return min(intensity * dip, 200.0)
