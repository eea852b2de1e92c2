"""Pricing errors in units of the quote's own vega."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize.elementwise import find_root

from zoo import pricing
from zoo.equations.observations._contracts import option_terms

_NEWTON_STEPS = 8


def vega_tangent(quotes: pd.DataFrame) -> np.ndarray:
    """The level and slope of each quote's vega, as a straight line in its price."""
    forward, strike, maturity, discount = option_terms(quotes)
    vol, price = quotes["implied_vol"].to_numpy(float), quotes["price"].to_numpy(float)
    total = vol**2 * maturity
    slope = (np.log(strike / forward) ** 2 / total - total / 4) / vol
    return np.array([pricing.vega(forward, strike, maturity, vol, discount) - slope * price, slope])


def vol_with_vega_errors(
    k: np.ndarray, tau: np.ndarray, vol: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The volatility of each price that lies its error, times its own vega, from that at `vol`."""
    shape = np.broadcast_shapes(*map(np.shape, (k, tau, vol, errors)))
    distance, root, vol, errors = (
        np.broadcast_to(x, shape).ravel() for x in (np.abs(k), np.sqrt(tau), vol, errors)
    )
    with np.errstate(all="ignore"):
        total, errors = vol * root, errors * root
        target = _value_and_vega(distance, total)[0]
        found = _by_newton(distance, target, errors, total)
        if (left := np.isnan(found) & (total > 0)).any():
            ends = total[left] / 1000, 2 * total[left] + 10 * np.abs(errors[left]) + root[left]
            found[left] = find_root(
                _miss, ends, args=(distance[left], target[left], errors[left])
            ).x
    return (found / root).reshape(shape)


def _value_and_vega(distance: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a call this far out of the money, at a total volatility. A put's are in proportion."""
    high = total / 2 - distance / total
    value = special.ndtr(high) - np.exp(distance) * special.ndtr(high - total)
    return value, np.exp(-(high**2) / 2) / np.sqrt(2 * np.pi)


def _miss(total: np.ndarray, distance: np.ndarray, target: np.ndarray, errors: np.ndarray) -> Any:
    value, vega = _value_and_vega(distance, total)
    return value - target - errors * vega


def _by_newton(
    distance: np.ndarray, target: np.ndarray, errors: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """The roots of `_miss` near `total`, or NaN where a few steps do not settle."""
    found, left, now = np.full(len(total), np.nan), np.arange(len(total)), total + errors
    for _ in range(_NEWTON_STEPS):
        value, vega = _value_and_vega(distance, now)
        slope = 1 - errors * (distance**2 / now**2 - now**2 / 4) / now
        step = ((value - target) / vega - errors) / slope
        now = now - step
        is_sound = (now > 0) & (slope > 0)
        is_settled = is_sound & (np.abs(step) < 1e-7 * now)
        found[left[is_settled]] = now[is_settled]
        going = is_sound & ~is_settled
        left, now, distance, target, errors = (
            x[going] for x in (left, now, distance, target, errors)
        )
    return found
