"""Prices and densities on tensors, for any PyMC model: the twins of those in `zoo.pricing`."""

from zoo.ops._arguments import TensorLike, as_tensors, pricer_calls
from zoo.ops._black import black, black_value
from zoo.ops._composite import svcj, two_factor
from zoo.ops._diffusion import one_factor, pde_coefficients
from zoo.ops._heston import average_variance, heston, linear_average, svj
from zoo.ops._transition import heston_logpdf

__all__ = [
    "average_variance",
    "black",
    "heston",
    "heston_logpdf",
    "one_factor",
    "svcj",
    "svj",
    "two_factor",
]
