"""The quote that lies a given error, in units of its own vega, from a model's price.

With s the total volatility and d the distance of the log strike from the log forward, a call out
of the money is worth ``c(s) = N(h) - exp(d) N(h - s)`` of the forward, where ``h = s / 2 - d / s``.
A put's value is in proportion. The quote's s solves ``c(s) - error c'(s) = price``.
"""

from math import exp, inf, nan, pi, sqrt

import numpy as np

from custom_ops.kernels.black import black_at
from custom_ops.kernels.compiling import helper, kernel
from custom_ops.kernels.vector.lanes import pair

_LOWEST, _HIGHEST = 1e-12, 50.0  # total volatilities
_TOLERANCE = 1e-8  # of a Newton step, which leaves about its square
_MOST_STEPS = 200


@helper
def _value_and_vega(distance: float, total: float) -> tuple[float, float]:
    high = total / 2 - distance / total
    # The scalar exponential keeps the digits of an option that is very far from the money.
    d, height = pair(high, high - total), exp(-high * high / 2)
    value, _, vega = black_at(d.real, d.imag, pair(height, 0.0).real, 1.0, exp(distance), 1.0)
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
