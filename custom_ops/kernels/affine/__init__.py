"""Fourier prices for affine models."""

from custom_ops.kernels.affine.driver import GAMMA, VALUES
from custom_ops.kernels.affine.square_root import affine_exponent, affine_values
