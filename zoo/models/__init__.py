"""The models, one file each, and the parts they share."""

from zoo.models._black_scholes import black_scholes
from zoo.models._errors import Errors
from zoo.models._heston import heston
from zoo.models._loglinear import loglinear
from zoo.models._priors import Prior
from zoo.models._simulate import simulate
from zoo.models._svj import svj
from zoo.models._variants import heston_variants
from zoo.models._volatility import Volatility, stochastic_volatility

__all__ = [
    "Errors",
    "Prior",
    "Volatility",
    "black_scholes",
    "heston",
    "heston_variants",
    "loglinear",
    "simulate",
    "stochastic_volatility",
    "svj",
]
