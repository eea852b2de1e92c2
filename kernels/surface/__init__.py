"""Pricing errors that are smooth over a surface, and persist."""

from custom_ops.kernels.surface.filtering import ahead, follow, unsettled
from custom_ops.kernels.surface.one_date import SHAPES, SPREAD
from custom_ops.kernels.surface.whole import distances, errors_from, final_state, least_shocks
