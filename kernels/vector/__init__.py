"""Arithmetic on several numbers at once."""

from custom_ops.kernels.vector.lanes import WIDTH
