"""The values of options under any affine model: by the Fourier kernel, or else by quadrature."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from zoo.pricing._arguments import Floats, checked_array
from zoo.pricing._options import Contracts, Options

_TOLERANCE = 1e-13  # what the kernel may lose in each tail and at the cut-off


def affine_options(
    contracts: Contracts,
    factors: Sequence[Sequence[Floats]],
    jumps: Sequence[Floats] = (),
    constant_rate: bool = True,
) -> Options:
    """From each factor's v, kappa, theta, sigma and rho, and the parameters of any jumps."""
    parameters, risk = [], jumps[0] if jumps and constant_rate else 0.0
    for v, kappa, theta, sigma, rho in factors:
        if (kappa * theta < 0).any():
            raise ValueError(
                "kappa * theta must not be negative, or the variance would fall below 0"
            )
        parameters += [kappa, kappa * theta, sigma, rho]
        risk = risk + v + kappa * theta
    # If the price cannot move, an option is as good as expired.
    maturity = checked_array("maturity", contracts[2]) * (risk != 0)
    variances = [factor[0] for factor in factors]
    return Options((*contracts[:2], maturity, *contracts[3:]), variances, [*parameters, *jumps])


def fourier_values(
    options: Options, constant_rate: bool = True, with_greeks: bool = False
) -> Floats:
    """The rows of `affine_values`. The values in the first are never NaN."""
    # Imported here so that reading data, which needs only Black's formula, does not load numba.
    from custom_ops.kernels.affine import GAMMA, VALUES, affine_values

    k, maturity, v, wanted = (
        options.k,
        options.maturity,
        options.v,
        GAMMA if with_greeks else VALUES,
    )
    out = affine_values(
        k, maturity, v, options.parameters, options.order, _TOLERANCE, constant_rate, wanted
    )
    for i in np.flatnonzero(np.isnan(out[0])):
        out[0, i] = _slow_value(k[i], maturity[i], v[i], options.rows[i].copy(), constant_rate)
    return out


def _slow_value(k: float, tau: float, v: Floats, parameters: Floats, constant_rate: bool) -> float:
    """Lewis's integral by oscillatory quadrature, for an integrand that hardly decays.

    No uniform grid is long enough when the variance is next to nothing beside sigma, or rho is next
    to 1 or -1. The quadrature's weight takes over the integrand's steady rotation.
    """
    from scipy.integrate import quad

    from custom_ops.kernels.affine import affine_exponent

    turn = _rotation(tau, v, parameters, constant_rate)

    def envelope(u: float) -> complex:
        exponent = affine_exponent(u, tau, v, parameters, constant_rate)
        return np.exp(exponent + 1j * u * turn) / (u * u + 0.25)

    rate, root = k + turn, np.exp(k / 2)
    value, error = min(1.0, np.exp(k)), 1e-15 * root
    for low, high in pairwise([0.0, *2.0 ** np.arange(38)]):
        for weight, part in (
            ("cos", lambda u: envelope(u).real),
            ("sin", lambda u: envelope(u).imag),
        ):
            result = quad(
                part, low, high, weight=weight, wvar=rate, epsabs=1e-13, epsrel=0, full_output=True
            )
            value -= root * result[0] / np.pi
            error += root * result[1] / np.pi
        if abs(envelope(high)) * high * root < 1e-12:
            break
    if not error < 1e-8:
        raise ValueError(
            f"Cannot price within 1e-8 of the forward at strike / forward = {np.exp(k):.3g}, "
            f"maturity = {tau:.3g}, v = {v.sum():.3g}, kappa = {parameters[0]:.3g} and "
            f"sigma = {parameters[2]:.3g}"
        )
    return float(np.clip(value, 0.0, min(1.0, np.exp(k))))


def _rotation(tau: float, v: Floats, parameters: Floats, constant_rate: bool) -> float:
    """The rate at which the characteristic exponent's imaginary part falls, far out in u."""
    factors, jumps = np.split(parameters, [4 * len(v)])
    intensity, mean, sd, variance_jump, slope = np.pad(jumps, (0, 5 - len(jumps)))
    turn = 0.0
    if constant_rate:
        turn = intensity * tau * (np.exp(mean + sd**2 / 2) / (1 - variance_jump * slope) - 1)
    for spot, (_, kappa_theta, sigma, rho) in zip(v, factors.reshape(-1, 4), strict=True):
        turn += rho * (spot + kappa_theta * tau) / sigma if sigma > 0 else 0.0
    return turn
