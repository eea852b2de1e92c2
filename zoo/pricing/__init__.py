"""European option prices, Greeks and implied volatilities on forwards and discount factors."""

from zoo.pricing._affine import average_variance, heston, heston_greeks, svcj, svj, two_factor
from zoo.pricing._arguments import (
    CO_JUMPS,
    FACTOR,
    PRICE_JUMPS,
    checked,
    checked_array,
    in_domain,
    named,
    payoff_sign,
    require_finite_jumps,
    require_whole_jumps,
)
from zoo.pricing._black import black, delta, gamma, implied_vol, vega
from zoo.pricing._cheng import loglinear_brute_force, loglinear_gaussian
from zoo.pricing._diffusion import Mesh, checked_refinement, loglinear, one_factor
from zoo.pricing._transition import heston_logpdf, heston_step
from zoo.pricing._yoon import Premia, equilibrium_premia, gbs, gbs_gamma, risk_neutral

__all__ = [
    "Premia",
    "average_variance",
    "black",
    "delta",
    "equilibrium_premia",
    "gamma",
    "gbs",
    "gbs_gamma",
    "heston",
    "heston_greeks",
    "heston_logpdf",
    "heston_step",
    "implied_vol",
    "loglinear",
    "loglinear_brute_force",
    "loglinear_gaussian",
    "one_factor",
    "risk_neutral",
    "svcj",
    "svj",
    "two_factor",
    "vega",
]
