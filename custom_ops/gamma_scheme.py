"""Yoon's second approximation scheme as a differentiable Op."""

from custom_ops.base import PricerOp
from custom_ops.kernels.papers.gamma_scheme import gamma_panel


class GammaScheme(PricerOp):
    """The seven parameters are those of `HestonValues` with jumps."""

    __props__ = ("constant_rate",)
    kernel = gamma_panel

    def __init__(self, constant_rate: bool = False) -> None:
        self.constant_rate = constant_rate
