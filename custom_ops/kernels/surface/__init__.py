"""Pricing errors that are smooth over a surface, and persist."""

from custom_ops.kernels.surface.one_date import SHAPES, SPREAD
from custom_ops.kernels.surface.whole import (
    ahead,
    distances,
    errors_from,
    final_state,
    follow,
    least_shocks,
    unsettled,
)
