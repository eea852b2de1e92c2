"""Option values under Heston's model and its extensions, as differentiable Ops."""

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, PricerOp, Shapes, Tensors, is_disconnected
from custom_ops.kernels.affine.any_heston import values_and_slopes
from custom_ops.kernels.affine.composite import composite_values, one_factor_panel, two_factor_panel
from custom_ops.kernels.affine.heston import heston_panel

TOLERANCE = 3e-9
"""Three errors of at most this size keep a price within 1e-8 of the forward."""


class HestonValues(PricerOp):
    """The parameters are kappa, kappa * theta, sigma and rho, and perhaps those of jumps.

    See `heston_values`.
    """

    __props__ = ("tolerance", "constant_rate")
    kernel = heston_panel

    def __init__(self, tolerance: float = TOLERANCE, constant_rate: bool = False) -> None:
        self.tolerance, self.constant_rate = tolerance, constant_rate


class SvcjValues(PricerOp):
    """The parameters are Heston's four and the five of the jumps. See `composite_law`."""

    __props__ = ("tolerance",)
    kernel = one_factor_panel

    def __init__(self, tolerance: float = TOLERANCE) -> None:
        self.tolerance = tolerance


class TwoFactorValues(PricerOp):
    """v is (quote, factor). The parameters are each factor's four, and perhaps three of jumps."""

    __props__ = ("tolerance",)
    kernel = two_factor_panel
    input_types = (pt.dvector, pt.dvector, pt.dmatrix, pt.dvector, pt.lvector)
    variances = 2

    def __init__(self, tolerance: float = TOLERANCE) -> None:
        self.tolerance = tolerance


class AnyHestonValues(KernelOp):
    """Like `HestonValues`, but with one row of parameters or a row for each quote.

    It is differentiable in k and the maturity too. The first takes a second pass, with `in_k`.
    """

    __props__ = ("tolerance", "constant_rate", "in_k")
    kernel = values_and_slopes
    input_types = (pt.dvector, pt.dvector, pt.dvector, pt.dmatrix, pt.lvector)
    output_types = (pt.dvector, pt.dmatrix)

    def __init__(self, constant_rate: bool = False, in_k: bool = False) -> None:
        self.tolerance, self.constant_rate, self.in_k = TOLERANCE, constant_rate, in_k

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (1 if self.in_k else 2 + shapes[3][1], shapes[0][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] * 4 + [[False, False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if self.in_k or not is_disconnected(cotangents[1]):
            missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs[:4])]
            return [*missing, disconnected_type()]
        in_k = AnyHestonValues(self.constant_rate, in_k=True)(*inputs)[1][0]
        weighted = outputs[1] * cotangents[0]
        by_quote = weighted[2:].T
        of_law = by_quote.sum(axis=0, keepdims=True) if inputs[3].broadcastable[0] else by_quote
        return [in_k * cotangents[0], weighted[0], weighted[1], of_law, disconnected_type()]


class CompositeValues(KernelOp):
    """(k, maturity, v, laws, order) -> (values, slopes), as in `composite_values`."""

    __props__ = ("tolerance", "with_slopes")
    kernel = composite_values
    input_types = (pt.dvector, pt.dvector, pt.dmatrix, pt.dmatrix, pt.lvector)
    output_types = (pt.dvector, pt.dmatrix)

    def __init__(self, tolerance: float = TOLERANCE) -> None:
        self.tolerance, self.with_slopes = tolerance, True

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (2 + shapes[2][1] + shapes[3][1], shapes[0][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] * 4 + [[False, False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if not is_disconnected(cotangents[1]):
            missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs[:4])]
            return [*missing, disconnected_type()]
        weighted, laws = outputs[1] * cotangents[0], inputs[3]
        first_parameter = 1 + inputs[2].shape[1]
        of_v, by_quote = weighted[1:first_parameter].T, weighted[first_parameter:-1].T
        of_laws = by_quote.sum(axis=0, keepdims=True) if laws.broadcastable[0] else by_quote
        return [weighted[0], weighted[-1], of_v, of_laws, disconnected_type()]
