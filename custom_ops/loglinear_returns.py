"""The log-linear model on returns alone, as one Op. See its kernel for the arguments."""

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, Tensors, is_disconnected
from custom_ops.kernels.paths.loglinear_returns import loglinear_returns


class LogLinearReturns(KernelOp):
    """(z, p, rows, observed, dt) -> (log density, its gradients in z and p, v)."""

    __props__ = ("exact",)
    kernel = loglinear_returns
    input_types = (pt.dvector, pt.dvector, pt.dmatrix, pt.dmatrix, pt.dvector)
    output_types = (pt.TensorType("float64", (1,)), pt.dvector, pt.dvector, pt.dvector)

    def __init__(self, exact: bool) -> None:
        self.exact = exact

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [(1,), shapes[0], shapes[1], shapes[0]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if not all(map(is_disconnected, cotangents[1:])):
            return missing
        return [cotangents[0] * outputs[1], cotangents[0] * outputs[2], *missing[2:]]
