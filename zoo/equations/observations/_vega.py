"""Pricing errors in units of the quote's own vega."""

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root

from zoo import pricing
from zoo.equations.observations._contracts import option_terms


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

    def price(vol: np.ndarray, k: np.ndarray, tau: np.ndarray) -> np.ndarray:
        return pricing.black(1, np.exp(k), tau, vol, call=k >= 0)

    def miss(vol: np.ndarray, k: np.ndarray, tau: np.ndarray, *given: np.ndarray) -> np.ndarray:
        return price(vol, k, tau) - given[0] - given[1] * pricing.vega(1, np.exp(k), tau, vol)

    terms = k, tau, price(vol, k, tau), errors
    return find_root(miss, (vol / 1000, 2 * vol + 10 * np.abs(errors) + 1), args=terms).x
