"""European option prices, Greeks and implied volatilities on forwards and discount factors."""

from zoo.pricing._black import black, delta, gamma, implied_vol, vega
from zoo.pricing._heston import heston, heston_greeks

__all__ = ["black", "delta", "gamma", "heston", "heston_greeks", "implied_vol", "vega"]
