"""Heston option values as a differentiable Op."""

from custom_ops.base import PricerOp
from custom_ops.kernels.heston import heston_panel

TOLERANCE = 3e-9
"""Three errors of at most this size keep a price within 1e-8 of the forward."""


class HestonValues(PricerOp):
    """The parameters are kappa, kappa * theta, sigma and rho. See `heston_values`."""

    __props__ = ("tolerance",)
    kernel = heston_panel

    def __init__(self, tolerance: float = TOLERANCE) -> None:
        self.tolerance = tolerance
