"""Heston option values as a differentiable Op."""

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from custom_ops.base import KernelOp, Shapes, Tensors, is_disconnected
from custom_ops.kernels.heston import heston_panel

TOLERANCE = 3e-9
"""Three errors of at most this size keep a price within 1e-8 of the forward."""


class HestonValues(KernelOp):
    """(k, maturity, v, parameters, order) -> (values, Jacobian). See `heston_values`."""

    __props__ = ("tolerance",)
    kernel = heston_panel
    input_types = (pt.dvector, pt.dvector, pt.dvector, pt.dvector, pt.lvector)
    output_types = (pt.dvector, pt.dmatrix)

    def __init__(self, tolerance: float = TOLERANCE) -> None:
        self.tolerance = tolerance

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (5, shapes[0][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] * 4 + [[False, False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing: list[TensorVariable] = [
            grad_not_implemented(self, i, x) for i, x in enumerate(inputs[:4])
        ]
        if not is_disconnected(cotangents[1]):
            return [*missing, disconnected_type()]
        weighted = outputs[1] * cotangents[0]
        return [*missing[:2], weighted[0], weighted[1:].sum(axis=1), disconnected_type()]
