"""Prices and densities on tensors, for any PyMC model. `zoo.pricing` has the NumPy versions."""

from zoo.ops._affine import (
    average_variance,
    black,
    black_value,
    heston,
    heston_logpdf,
    linear_average,
    svcj,
    svj,
    two_factor,
)
from zoo.ops._arguments import TensorLike, as_tensors, pricer_calls
from zoo.ops._diffusion import one_factor, pde_coefficients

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
