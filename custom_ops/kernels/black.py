"""Black's formula on lanes, and the quote that lies a given error in vegas from a price."""

import math
from math import inf, nan, pi, sqrt

import numpy as np

from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.vector.elementary import exp
from custom_ops.kernels.vector.lanes import Lanes, fabs, pair, polynomial, where_less

# Black's formula on lanes, for all kernels that need it.


# Chebyshev interpolant of (x + 5) exp(x^2 / 2) Phi(-x), for x >= 0, in powers of (x - 5) / (x + 5).
_TAIL = (
    0.7691930497500625,
    -0.665382502890057,
    0.4953056159700742,
    -0.3135331566712685,
    0.16502036616646917,
    -0.06911863870764244,
    0.02079506686107183,
    -0.0029933767497392827,
    -0.0007978698884942293,
    0.0005448988931801902,
    -5.9373446030001774e-05,
    -4.976197383820404e-05,
    1.6674640405053948e-05,
    3.978326243548211e-06,
    -2.757305876450245e-06,
    -3.3160315902947177e-07,
    4.196236622315215e-07,
    3.6240290289174393e-08,
    -5.711796434984854e-08,
    -5.2025032250268085e-09,
    4.947336669721597e-09,
    5.392100173719371e-10,
)
_PEAK = 1 / sqrt(2 * pi)


@inlined
def black(
    forward: Lanes, strike: float, moneyness: Lanes, deviation: Lanes, sign: float
) -> tuple[Lanes, Lanes, Lanes]:
    """A call (sign 1) or put (-1), and its derivatives in log forward and in `deviation`.

    `moneyness` is log(forward / strike) / deviation. The results hold while |d1| is under 24, where
    the lanes' `exp` saturates. Beyond it they are only right to within 1e-130 of the forward.
    """
    d1, d2 = moneyness + 0.5 * deviation, moneyness - 0.5 * deviation
    return black_at(d1, d2, forward * exp(-0.5 * d1 * d1), forward, strike, sign)


@inlined
def black_at(
    d1: Lanes, d2: Lanes, height: Lanes, forward: Lanes, strike: float, sign: float
) -> tuple[Lanes, Lanes, Lanes]:
    """`black`, given ``height = forward exp(-d1^2 / 2)``.

    That one exponential serves both normal tails, because forward phi(d1) = strike phi(d2).
    """
    tail1, tail2 = height * _scaled_tail(d1), height * _scaled_tail(d2)
    asset = where_less(sign * d1, 0.0, tail1, forward - tail1)
    cash = where_less(sign * d2, 0.0, tail2, strike - tail2)
    return sign * (asset - cash), sign * asset, _PEAK * height


@inlined
def unspanned(rho: float) -> float:
    """``sqrt(1 - rho^2)``, kept off zero so that Black's formula becomes the payoff, not 0 / 0."""
    return max(sqrt(1 - rho * rho), 1e-20)


@inlined
def _scaled_tail(x: Lanes) -> Lanes:
    """``exp(x^2 / 2) Phi(-|x|)``."""
    t = 1.0 / (fabs(x) + 5.0)
    return t * polynomial(1.0 - 10.0 * t, _TAIL)


# The quote that lies a given error, in units of its own vega, from a model's price.
#
# With s the total volatility and d the distance of the log strike from the log forward, a call out
# of the money is worth ``c(s) = N(h) - exp(d) N(h - s)`` of the forward, where ``h = s / 2 - d /
# s``. A put's value is in proportion. The quote's s solves ``c(s) - error c'(s) = price``.


_LOWEST, _HIGHEST = 1e-12, 50.0  # total volatilities
_TOLERANCE = 1e-8  # of a Newton step, which leaves about its square
_MOST_STEPS = 200


@helper
def _value_and_vega(distance: float, total: float) -> tuple[float, float]:
    high = total / 2 - distance / total
    # The scalar exponential keeps the digits of an option that is very far from the money.
    d, height = pair(high, high - total), math.exp(-high * high / 2)
    value, _, vega = black_at(d.real, d.imag, pair(height, 0.0).real, 1.0, math.exp(distance), 1.0)
    return value[0], vega[0]


@helper
def _solve(distance: float, price: float, error: float, start: float) -> float:
    """Newton's method, with bisection where it strays or is slow. NaN if there is no root."""
    low, high, last = _LOWEST, _HIGHEST, inf
    # Only at the forward does the vega not vanish with the value, so only there can it fall short.
    reach = error / sqrt(2 * pi) if distance < _LOWEST else max(error, 0.0)
    if not (price + reach > 0 and price < 1 and abs(error) < inf):
        return nan
    total = min(max(start, low), high)
    for _ in range(_MOST_STEPS):
        value, vega = _value_and_vega(distance, total)
        miss = value - price - error * vega
        low, high = (low, total) if miss > 0 else (total, high)
        slope = vega * (1 - error * ((distance / total) ** 2 - total**2 / 4) / total)
        step = miss / slope
        if slope > 0 and abs(step) < _TOLERANCE * total:
            return total - step
        if not (low < total - step < high and abs(step) < last / 2):
            step = total - sqrt(low * high)
        total, last = total - step, abs(step)
    return total


@kernel
def quoted_vols(distance: np.ndarray, total: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Each quote's total volatility, given the model's. NaN if no quote has that error."""
    found = np.empty(len(total))
    for i in range(len(total)):
        price = 0.0 if total[i] == 0 else _value_and_vega(distance[i], total[i])[0]
        start = max(total[i] + error[i], total[i] / 2)
        found[i] = _solve(distance[i], max(price, 0.0), error[i], start)
    return found


@kernel
def quoted_values(distance: np.ndarray, price: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Each quote's value, given the model's. Where no quote has that error, it is the bound."""
    found = np.empty(len(price))
    for i in range(len(price)):
        total = _solve(distance[i], price[i], error[i], sqrt(2 * distance[i]) + price[i])
        if total > 0:
            found[i] = _value_and_vega(distance[i], total)[0]
        else:
            found[i] = 0.0 if price[i] < 1 else price[i]
    return found
