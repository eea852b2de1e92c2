"""Prices under any one-factor law."""

from custom_ops.kernels.pde.diffusion import diffusion_values
