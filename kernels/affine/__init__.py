"""Fourier prices for affine models."""

from custom_ops.kernels.affine.composite import composite_exponent, composite_values
from custom_ops.kernels.affine.heston import GREEKS, VALUES, heston_exponent, heston_values
