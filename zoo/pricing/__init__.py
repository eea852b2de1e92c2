"""European option prices, Greeks and implied volatilities on forwards and discount factors."""

from zoo.pricing._black import black, delta, gamma, implied_vol, vega

__all__ = ["black", "delta", "gamma", "implied_vol", "vega"]
