"""Fourier prices under Heston's model, and with jumps, co-jumps or a second factor."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from zoo.pricing._arguments import (
    FACTOR,
    PRICE_JUMPS,
    Floats,
    checked,
    checked_model,
    named,
    require_finite_jumps,
)
from zoo.pricing._fourier import affine_options, fourier_values
from zoo.pricing._options import Contracts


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
