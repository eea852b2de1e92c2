"""Fourier prices for affine models."""

from custom_ops.kernels.affine.driver import GAMMA, VALUES
from custom_ops.kernels.affine.values import affine_exponent, affine_values
