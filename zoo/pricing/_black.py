"""Black's formula, its Greeks and its inverse."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, ndtr

from zoo.pricing._arguments import Floats, checked, intrinsic, is_tensor, payoff_sign

_ROOT_2PI = np.sqrt(2 * np.pi)
_KNOTS = 400  # of the table in `_first_guess`, in each unit of depth


def _terms(*arguments: ArrayLike) -> tuple[Floats, ...]:
    """Check and broadcast the forward, strike, maturity, vol and discount, and add d1."""
    names = "forward", "strike", "maturity", "vol", "discount"
    forward, strike, maturity, vol, discount = checked(**dict(zip(names, arguments, strict=True)))
    moneyness, total_vol = np.log(forward / strike), vol * np.sqrt(maturity)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        d1 = np.where(moneyness == 0, 0.0, moneyness / total_vol) + total_vol / 2
    return forward, strike, maturity, vol, discount, d1


def _normal_density(x: Floats) -> Floats:
    return np.exp(-(np.clip(x, -40, 40) ** 2) / 2) / _ROOT_2PI


def black(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    vol: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
) -> Floats:
    """Black's price of a European option. All arguments broadcast.

    Parameters
    ----------
    forward, strike : array_like
        In the currency of the price.
    maturity : array_like
        Years to expiry (days / 365).
    vol : array_like
        Annual volatility as a decimal: 0.2 is 20%.
    discount : array_like
        Today's value of 1 paid at expiry.
    call : array_like of bool
        True for a call, False for a put.

    Examples
    --------
    >>> round(float(black(100, 100, 1.0, 0.2)), 4)
    7.9656
    """
    forward, strike, maturity, vol, discount, d1 = _terms(forward, strike, maturity, vol, discount)
    d2 = d1 - vol * np.sqrt(maturity)
    # Pricing the out-of-the-money side keeps the digits of a small time value.
    side = np.where(strike >= forward, 1.0, -1.0)
    time_value = side * (forward * ndtr(side * d1) - strike * ndtr(side * d2))
    return discount * (np.maximum(time_value, 0.0) + intrinsic(forward, strike, call))


def delta(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    vol: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
) -> Floats:
    """Derivative of `black` in the forward. Times forward / spot, it is the spot delta.

    Examples
    --------
    >>> round(float(delta(100, 100, 1.0, 0.2)), 4)
    0.5398
    """
    *_, discount, d1 = _terms(forward, strike, maturity, vol, discount)
    sign = payoff_sign(call)
    return discount * sign * ndtr(sign * d1)


def gamma(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    vol: ArrayLike,
    discount: ArrayLike = 1.0,
) -> Floats:
    """Second derivative of `black` in the forward, the same for calls and puts.

    Examples
    --------
    >>> round(float(gamma(100, 100, 1.0, 0.2)), 5)
    0.01985
    """
    forward, _, maturity, vol, discount, d1 = _terms(forward, strike, maturity, vol, discount)
    density, total_vol = _normal_density(d1), vol * np.sqrt(maturity)
    with np.errstate(divide="ignore", invalid="ignore"):
        return discount * np.where(density == 0, 0.0, density / (forward * total_vol))


def vega(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    vol: ArrayLike,
    discount: ArrayLike = 1.0,
) -> Floats:
    """Derivative of `black` in `vol`. A hundredth of it is the value of one volatility point.

    Examples
    --------
    >>> round(float(vega(100, 100, 1.0, 0.2)), 3)
    39.695
    """
    forward, _, maturity, _, discount, d1 = _terms(forward, strike, maturity, vol, discount)
    return discount * forward * np.sqrt(maturity) * _normal_density(d1)


def implied_vol(
    price: ArrayLike,
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
) -> Floats:
    """The volatility at which `black` gives `price`. All arguments broadcast.

    It is 0 at the intrinsic value, to within the rounding of the arguments. It is NaN for each
    element that has none: a price outside the no-arbitrage bounds, an expired option, or a missing
    or non-positive forward or strike.

    Examples
    --------
    >>> implied_vol([7.9656, 101.0], 100, 100, 1.0).round(4)
    array([0.2, nan])
    """
    if is_tensor(price):
        raise TypeError(
            "price is a tensor, and implied_vol works on numbers. Inside a PyMC model, divide a "
            "price error by the quote's vega, as zoo.blocks.quotes does."
        )
    rounding = 4 * max(map(_precision, (price, forward, strike, discount)))
    price, forward, strike, maturity, discount = np.broadcast_arrays(
        *(np.asarray(x, dtype=float) for x in (price, forward, strike, maturity, discount))
    )
    with np.errstate(all="ignore"):
        payoff = intrinsic(forward, strike, call)
        time_value = (price - discount * payoff) / discount
        # Far in the money, a time value of mere rounding error would give a plausible volatility.
        is_noise = (payoff > 0) & (np.abs(time_value) <= rounding * np.maximum(forward, strike))
        time_value = np.where(is_noise, 0.0, time_value)
        exists = (time_value >= 0) & (time_value < np.minimum(forward, strike))
        exists &= (maturity > 0) & (discount > 0) & np.isfinite(forward + strike + maturity)
        scaled, distance = np.broadcast_arrays(
            time_value / np.sqrt(forward * strike), np.abs(np.log(strike / forward))
        )
        total_vol = np.where(exists, 0.0, np.nan)
        solve = exists & (scaled > 0)
        total_vol[solve] = _total_vol(scaled[solve], distance[solve])
        return total_vol / np.sqrt(maturity)


def _precision(values: ArrayLike) -> float:
    """The relative spacing of the floats in which an argument came."""
    is_single = np.asarray(values).dtype == np.float32
    return float(np.finfo(np.float32 if is_single else np.float64).eps)


def _total_vol(scaled: Floats, k: Floats) -> Floats:
    """Solve ``exp(-k/2) N(d1) - exp(k/2) N(d2) = scaled`` for ``s = vol sqrt(maturity)``.

    This is Halley's method on the log of the left side, which is concave in s, kept above a lower
    bound. Written with erfcx it does not underflow in the wings.
    """
    target = np.log(scaled)
    floor = np.fmax(scaled * _ROOT_2PI, k / np.sqrt(-2 * target))
    total_vol, active = np.empty_like(floor), np.arange(len(scaled))
    s = np.fmax(_first_guess(scaled, k), floor)
    for _ in range(100):
        ratio, half = k / s, s / 2
        gap = erfcx((ratio - half) * 0.5**0.5) - erfcx((ratio + half) * 0.5**0.5)
        run = gap * (_ROOT_2PI / 2)
        step = np.where(gap > 0, (target - np.log(gap / 2) + (ratio**2 + half**2) / 2) * run, 0.0)
        bend = np.where(gap > 0, (ratio**2 - half**2) / s - 1 / run, 0.0)
        total_vol[active] = s = np.maximum(s + step / np.maximum(1 + step * bend / 2, 0.3), floor)
        # The error left is about the cube of the step.
        if not len(going := np.flatnonzero(np.abs(step) > 1e-5 * s)):
            break
        active = active[going]
        s, k, target, floor = (x[going] for x in (s, k, target, floor))
    return total_vol


def _first_guess(scaled: Floats, k: Floats) -> Floats:
    """Bachelier's volatility, converted to Black's. Most quotes then need a single step."""
    growth, table = np.exp(k / 2), _bachelier_table()
    gap = growth - 1 / growth
    depth = np.fmin(np.sqrt(np.log(1 + gap / scaled)) * _KNOTS, len(table) - 2)
    knot = depth.astype(np.intp)
    low = table[knot]
    s = (scaled + gap) / (low + (depth - knot) * (table[knot + 1] - low))
    s *= np.where(k > 1e-6, k / gap, 1.0)
    return s * (1 + s * s / 24)


@cache
def _bachelier_table() -> Floats:
    """``(value + gap) / s`` at even steps of the depth ``sqrt(log(1 + gap / value))``.

    The value is that of an option `gap` out of the money, when the underlying is normal with sd s.
    """
    ratio = np.linspace(0, 6, 20_000) ** 2
    value = _normal_density(ratio) * (1 - ratio * erfcx(ratio * 0.5**0.5) * _ROOT_2PI / 2)
    depth = np.sqrt(np.log1p(ratio / value))
    return np.interp(np.arange(0, depth[-1], 1 / _KNOTS), depth, value + ratio)
