"""Prices under Heston's model and the other affine ones."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from zoo.pricing._arguments import (
    FACTOR,
    PRICE_JUMPS,
    Contracts,
    Floats,
    Options,
    checked,
    checked_array,
    checked_model,
    named,
    require_finite_jumps,
)

# The values of options under any affine model: by the Fourier kernel, or else by quadrature.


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


# Fourier prices under Heston's model, and with jumps, co-jumps or a second factor.


class Greeks(NamedTuple):
    """A price with its derivatives in the forward and in the spot volatility ``sqrt(v)``."""

    price: Floats
    delta: Floats
    gamma: Floats
    vega: Floats


def heston(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
) -> Floats:
    """Heston's price of a European option, within 1e-8 of the forward. All arguments broadcast.

    Parameters
    ----------
    forward, strike : array_like
        In the currency of the price.
    maturity : array_like
        Years to expiry (days / 365).
    v : array_like
        Spot variance, annual and decimal: 0.04 is 20% volatility.
    kappa, theta, sigma, rho : array_like
        Risk-neutral parameters of ``dv = kappa (theta - v) dt + sigma sqrt(v) dW``, and the
        correlation of W with the price. `kappa` may be zero, or negative if `theta` is too.
    discount : array_like
        Today's value of 1 paid at expiry.
    call : array_like of bool
        True for a call, False for a put.

    Examples
    --------
    >>> heston(100, [80, 100, 120], 182 / 365, 0.04, 1.5, 0.04, 0.5, -0.6).round(4)
    array([20.7408,  5.1374,  0.2417])
    """
    factor = checked_model(v, kappa, theta, sigma, rho)
    return _price((forward, strike, maturity, discount, call), [factor])


def svj(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    intensity: ArrayLike,
    jump_mean: ArrayLike,
    jump_sd: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
    *,
    constant_rate: bool = False,
) -> Floats:
    """The `heston` price when the log price also has normal jumps, within 1e-8 of the forward.

    Parameters
    ----------
    forward, strike, maturity, v, kappa, theta, sigma, rho, discount, call : array_like
        As for `heston`.
    intensity : array_like
        There are ``intensity * v`` jumps a year, under the risk-neutral measure.
    jump_mean, jump_sd : array_like
        Of a jump in the log price, under that measure.
    constant_rate : bool
        There are `intensity` jumps a year instead, as in Bates's model.

    Examples
    --------
    >>> svj(100, [80, 100, 120], 0.5, 0.04, 1.5, 0.04, 0.5, -0.6, 12, -0.1, 0.05).round(4)
    array([20.903 ,  5.4856,  0.3163])
    """
    model = checked_model(v, kappa, theta, sigma, rho, intensity, jump_mean, jump_sd)
    contracts = forward, strike, maturity, discount, call
    return _price(contracts, [model[:5]], model[5:], bool(constant_rate))


def svcj(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    intensity: ArrayLike,
    jump_mean: ArrayLike,
    jump_sd: ArrayLike,
    variance_jump: ArrayLike,
    jump_slope: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
) -> Floats:
    """The `heston` price when price and variance jump together, within 1e-8 of the forward.

    Parameters
    ----------
    forward, strike, maturity, v, kappa, theta, sigma, rho, discount, call : array_like
        As for `heston`. Jumps lift the variance's long-run mean above `theta`.
    intensity : array_like
        Jumps a year, under the risk-neutral measure like the rest.
    variance_jump : array_like
        The variance jumps by an exponential Z with this mean.
    jump_mean, jump_sd, jump_slope : array_like
        The log price then jumps by a normal with the mean ``jump_mean + jump_slope Z``.
        ``jump_slope * variance_jump`` must be under 1.

    Examples
    --------
    >>> jumps = 0.5, -0.08, 0.03, 0.05, -0.4
    >>> svcj(100, [80, 100, 120], 0.5, 0.04, 1.5, 0.04, 0.5, -0.6, *jumps).round(4)
    array([21.016 ,  5.8136,  0.3609])
    """
    jumps = intensity, jump_mean, jump_sd, variance_jump, jump_slope
    model = checked_model(v, kappa, theta, sigma, rho, *jumps)
    require_finite_jumps(*model[-2:])
    return _price((forward, strike, maturity, discount, call), [model[:5]], model[5:])


def two_factor(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    first: Sequence[ArrayLike],
    second: Sequence[ArrayLike],
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
    *,
    jumps: Sequence[ArrayLike] | None = None,
) -> Floats:
    """The price under two independent square-root factors, within 1e-8 of the forward.

    Parameters
    ----------
    forward, strike, maturity, discount, call : array_like
        As for `heston`.
    first, second : sequence of array_like
        Each factor's ``(v, kappa, theta, sigma, rho)``, as for `heston`. The variance is their sum.
    jumps : sequence of array_like, optional
        ``(intensity, jump_mean, jump_sd)`` of normal jumps in the log price, at a constant rate.

    Examples
    --------
    >>> fast, slow = (0.02, 8.0, 0.02, 0.8, -0.8), (0.02, 0.5, 0.03, 0.2, -0.3)
    >>> two_factor(100, [80, 100, 120], 0.5, fast, slow).round(4)
    array([20.6048,  5.4683,  0.4082])
    """
    factors = [
        checked_model(*named(name, factor, FACTOR).values())
        for name, factor in (("first", first), ("second", second))
    ]
    sizes = () if jumps is None else checked(**named("jumps", jumps, PRICE_JUMPS))
    return _price((forward, strike, maturity, discount, call), factors, sizes)


def heston_greeks(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
) -> Greeks:
    """The `heston` price with its analytic delta, gamma and vega. The arguments are the same.

    Delta and gamma are derivatives in the forward, and vega is in ``sqrt(v)``. Where the return's
    density is too sharp to differentiate (a variance near zero) they are NaN, with a warning.

    Examples
    --------
    >>> round(float(heston_greeks(100, 100, 0.5, 0.04, 1.5, 0.04, 0.5, -0.6).delta), 4)
    0.6103
    """
    factor = checked_model(v, kappa, theta, sigma, rho)
    options = affine_options((forward, strike, maturity, discount, call), [factor])
    value, in_v, *_, delta, gamma = fourier_values(options, with_greeks=True)
    if np.isnan(delta).any():
        message = "Some Heston Greeks are NaN: the return's density is too sharp to differentiate."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    forward, strike, discount = options.forward, options.strike, options.discount
    # The kernel's delta is that of the option which is out of the money.
    call_delta = options.shaped(delta, at_expiry=0.5 * (strike == forward)) + (strike < forward)
    return Greeks(
        price=options.prices(value),
        delta=discount * (np.clip(call_delta, 0, 1) - options.is_put),
        gamma=discount * np.maximum(options.shaped(gamma), 0) / forward,
        vega=discount * forward * options.shaped(in_v) * 2 * np.sqrt(factor[0]),
    )


def average_variance(
    maturity: ArrayLike, v: ArrayLike, kappa: ArrayLike, theta: ArrayLike
) -> Floats:
    """The expected average variance over `maturity` years, under the drift ``kappa (theta - v)``.

    With risk-neutral parameters and no jumps, its root is a volatility index.

    Examples
    --------
    >>> average_variance([0, 30 / 365, 10], 0.09, 3.0, 0.04).round(4)
    array([0.09  , 0.0843, 0.0417])
    """
    maturity, v, kappa, theta = checked(maturity=maturity, v=v, kappa=kappa, theta=theta)
    return theta + (v - theta) * special.exprel(-kappa * maturity)


def _price(
    contracts: Contracts,
    factors: Sequence[Sequence[Floats]],
    jumps: Sequence[Floats] = (),
    constant_rate: bool = True,
) -> Floats:
    options = affine_options(contracts, factors, jumps, constant_rate)
    return options.prices(fourier_values(options, constant_rate)[0])
