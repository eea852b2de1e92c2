"""Numba functions on plain arrays. All of the Ops' mathematics lives here."""

from custom_ops.kernels.caching import tolerant_caches
