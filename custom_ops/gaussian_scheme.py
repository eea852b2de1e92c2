"""The Gaussian scheme for log-linear volatility as a differentiable Op."""

from custom_ops.base import PricerOp
from custom_ops.kernels.papers.gaussian_scheme import gaussian_panel


class GaussianScheme(PricerOp):
    """The parameters are intercept, kappa, sigma and rho. See `gaussian_values`."""

    __props__ = ("interpolated",)
    kernel = gaussian_panel

    def __init__(self, interpolated: bool) -> None:
        self.interpolated = bool(interpolated)
