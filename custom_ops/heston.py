"""Heston option values as a differentiable Op."""

from custom_ops.base import PricerOp
from custom_ops.kernels.heston import heston_panel

TOLERANCE = 3e-9
"""Three errors of at most this size keep a price within 1e-8 of the forward."""


class HestonValues(PricerOp):
    """The parameters are kappa, kappa * theta, sigma and rho, and perhaps the jumps' three.

    See `heston_values`.
    """

    __props__ = ("tolerance", "constant_rate")
    kernel = heston_panel

    def __init__(self, tolerance: float = TOLERANCE, constant_rate: bool = False) -> None:
        self.tolerance, self.constant_rate = tolerance, constant_rate
