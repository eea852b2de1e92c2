"""European option prices, Greeks and implied volatilities on forwards and discount factors."""

from zoo.pricing._black import black, delta, gamma, implied_vol, vega
from zoo.pricing._cheng import loglinear_brute_force, loglinear_gaussian
from zoo.pricing._diffusion import loglinear, one_factor
from zoo.pricing._heston import heston, heston_greeks
from zoo.pricing._transition import heston_logpdf, heston_step

__all__ = [
    "black",
    "delta",
    "gamma",
    "heston",
    "heston_greeks",
    "heston_logpdf",
    "heston_step",
    "implied_vol",
    "loglinear",
    "loglinear_brute_force",
    "loglinear_gaussian",
    "one_factor",
    "vega",
]
