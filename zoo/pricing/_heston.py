"""Fourier prices and Greeks for Heston's model, with or without jumps."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from zoo.pricing._arguments import (
    TOLERANCE,
    Floats,
    checked,
    checked_option,
    intrinsic,
    payoff_sign,
    require_positive_variance,
)

# Lewis's integral by oscillatory quadrature, for an integrand that hardly decays.
#
# No uniform grid is long enough when the variance is next to nothing beside sigma, or rho is next
# to 1 or -1.


def factor_turn(tau: float, v: float, kappa_theta: float, sigma: float, rho: float) -> float:
    """How fast a square-root factor turns the characteristic function back, far out."""
    return rho * (v + kappa_theta * tau) / sigma if sigma > 0 else 0.0


def slow_value(exponent: Callable[[float], complex], k: float, turn: float, case: str) -> float:
    """The out-of-the-money value, from ``log E exp((1/2 + iu) X)`` as a function of u.

    Far out the exponent's imaginary part falls at the steady rate `turn`, which the quadrature's
    weight takes over. `case` names the arguments for an error.
    """
    from scipy.integrate import quad

    def envelope(u: float) -> complex:
        return np.exp(exponent(u) + 1j * u * turn) / (u * u + 0.25)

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
            f"Cannot price within 1e-8 of the forward at strike / forward = {np.exp(k):.3g}, {case}"
        )
    return float(np.clip(value, 0.0, min(1.0, np.exp(k))))


# Fourier prices and Greeks for Heston's model, with or without jumps.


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
    return _price(call, False, forward, strike, maturity, v, kappa, theta, sigma, rho, discount)[0]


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
    law = kappa, theta, sigma, rho, intensity, jump_mean, jump_sd
    return _price(call, False, forward, strike, maturity, v, *law, discount, bates=constant_rate)[0]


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
    price, (forward, v, discount), (value_v, call_delta, density) = _price(
        call, True, forward, strike, maturity, v, kappa, theta, sigma, rho, discount
    )
    if (np.isnan(call_delta) & ~np.isnan(price)).any():
        message = "Some Heston Greeks are NaN: the return's density is too sharp to differentiate."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    is_put = payoff_sign(call) < 0
    return Greeks(
        price=price,
        delta=discount * (np.clip(call_delta, 0, 1) - is_put),
        gamma=discount * np.maximum(density, 0) / forward * np.ones_like(price),
        vega=discount * forward * value_v * 2 * np.sqrt(v) * np.ones_like(price),
    )


def average_variance(
    maturity: ArrayLike, v: ArrayLike, kappa: ArrayLike, theta: ArrayLike
) -> Floats:
    """The expected average variance over `maturity` years, under the drift ``kappa (theta - v)``.

    With risk-neutral parameters and no jumps, its root over 30 days is the VIX.

    Examples
    --------
    >>> average_variance([0, 30 / 365, 10], 0.09, 3.0, 0.04).round(4)
    array([0.09  , 0.0843, 0.0417])
    """
    maturity, v, kappa, theta = checked(maturity=maturity, v=v, kappa=kappa, theta=theta)
    return theta + (v - theta) * special.exprel(-kappa * maturity)


def _price(
    call: ArrayLike, greeks: bool, *arguments: ArrayLike, bates: bool = False
) -> tuple[Floats, tuple[Floats, ...], Floats]:
    """The price; the forward, v and discount as broadcast; and any of the kernel's next 3 rows."""
    forward, strike, maturity, v, kappa, theta, *rest, discount = checked_option(*arguments)
    require_positive_variance(kappa, theta)
    law = [x.reshape(-1) for x in (kappa, theta, *rest)]
    # A law that was broadcast from single numbers needs one row, and no sorting.
    if forward.size and not any(x.strides[0] for x in law):
        law = [x[:1] for x in law]
    law[1] = law[0] * law[1]
    quotes, rows = (
        np.array([np.log(strike / forward), maturity, v]).reshape(3, -1),
        np.stack(law, 1),
    )
    out = _values(quotes, rows, greeks, bool(bates))
    for i in np.flatnonzero(np.isnan(out[0])):
        k, tau, spot = quotes[:, i]
        inputs = np.r_[k, spot, tau, rows[i % len(rows)]]
        out[0, i] = np.nan if np.isnan(inputs).any() else _slow_value(inputs, bool(bates))
    value, *slopes = out[:4].reshape(min(len(out), 4), *forward.shape)
    price = discount * (forward * value + intrinsic(forward, strike, call))
    return price, (forward, v, discount), np.array(slopes)


def _values(quotes: Floats, rows: Floats, greeks: bool, bates: bool) -> Floats:
    """The kernel's results from k, the maturity and v, and a law for each quote or for all."""
    # Imported here so that reading data, which needs only Black's formula, does not load numba.
    from custom_ops.kernels.affine import GREEKS, VALUES, heston_values

    k, maturity, v = quotes
    known = ~np.isnan(k + maturity + v + rows.sum(axis=1))
    certain = known & (maturity * (v + rows[:, 1] + (rows[:, 4] if bates else 0)) == 0)
    out = np.full((4 if greeks else 1, len(k)), np.nan)
    out[:, certain] = 0.0
    if greeks:
        out[2, certain] = (1 - np.sign(k[certain])) / 2

    priced = slice(None) if (uncertain := known & ~certain).all() else uncertain
    k, maturity, v = np.ascontiguousarray(quotes[:, priced])
    law = rows[priced] if len(rows) > 1 else rows
    order = np.lexsort((v, maturity, *(law.T if len(rows) > 1 else ())))
    wanted = GREEKS if greeks else VALUES
    out[:, priced] = heston_values(k, maturity, v, law, order, TOLERANCE, wanted, bates)[: len(out)]
    return out


def _slow_value(inputs: Floats, bates: bool) -> float:
    from custom_ops.kernels.affine import heston_exponent

    (k, v, tau, kappa, kappa_theta, sigma, rho), law = inputs[:7], inputs[3:].copy()
    turn = factor_turn(tau, v, kappa_theta, sigma, rho)
    if bates:
        turn += law[4] * tau * np.expm1(law[5] + law[6] ** 2 / 2)
    case = f"maturity = {tau:.3g}, v = {v:.3g}, kappa = {kappa:.3g} and sigma = {sigma:.3g}"
    return slow_value(lambda u: heston_exponent(u, tau, v, law, bates), k, turn, case)
