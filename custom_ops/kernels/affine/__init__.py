"""Fourier prices for affine models."""

from custom_ops.kernels.affine.heston import GREEKS, VALUES, heston_exponent, heston_values
