"""The simulation smoothers as Ops. See `kernels.paths.smoother` for the arguments."""

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, Tensors, filled, is_disconnected
from custom_ops.kernels.paths.loglinear_returns import loglinear_returns
from custom_ops.kernels.paths.pair_smoother import LOWER, smooth_pair, smooth_pair_adjoint
from custom_ops.kernels.paths.smoother import TAPE_ROWS, smooth, smooth_adjoint


class Smooth(KernelOp):
    """(g, diagonal, lower, laws, first, z, reference, shape) -> (v, log Jacobian, tape).

    With `inverse` it maps v to z, and has no derivatives.
    """

    __props__ = ("inverse",)
    kernel = smooth
    input_types = (*[pt.dvector] * 3, pt.dmatrix, pt.dvector, pt.dvector, pt.dmatrix, pt.dvector)
    output_types = (pt.dvector, pt.TensorType("float64", (1,)), pt.dmatrix)

    def __init__(self, inverse: bool = False) -> None:
        self.inverse = inverse

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[5], (1,), (TAPE_ROWS, shapes[5][0])]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if self.inverse or not is_disconnected(cotangents[2]):
            return missing
        bars = filled(outputs[:2], cotangents[:2])
        known = _SmoothAdjoint()(*inputs[2:5], *inputs[6:], outputs[0], outputs[2], *bars)
        return [*known, *missing[6:]]


class _SmoothAdjoint(KernelOp):
    kernel = smooth_adjoint
    input_types = (*[pt.dvector, pt.dmatrix] * 2, *[pt.dvector] * 2, pt.dmatrix, *[pt.dvector] * 2)
    output_types = (*[pt.dvector] * 3, pt.dmatrix, pt.dvector, pt.dvector)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0]] * 3 + [*shapes[1:3], shapes[0]]


class SmoothPair(KernelOp):
    """(evidence, laws, z, reference, bends) -> (v, log Jacobian, messages), for two factors.

    See `kernels.paths.pair_smoother`. With `inverse` it maps v to z, and has no derivatives.
    """

    __props__ = ("inverse",)
    kernel = smooth_pair
    input_types = (*[pt.dmatrix] * 4, pt.dvector)
    output_types = (pt.dmatrix, pt.TensorType("float64", (1,)), pt.dmatrix)

    def __init__(self, inverse: bool = False) -> None:
        self.inverse = inverse

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[2], (1,), (shapes[2][0], LOWER)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if self.inverse or not is_disconnected(cotangents[2]):
            return missing
        bars = filled(outputs[:2], cotangents[:2])
        return [*_SmoothPairAdjoint()(*inputs, outputs[0], outputs[2], *bars), *missing[3:]]


class _SmoothPairAdjoint(KernelOp):
    kernel = smooth_pair_adjoint
    input_types = (*SmoothPair.input_types, *[pt.dmatrix] * 3, pt.dvector)
    output_types = (pt.dmatrix,) * 3

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return shapes[:3]


# The log-linear model on returns alone, as one Op. See its kernel for the arguments.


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
