"""Ops for the Kalman smoother as a change of variables. See `kernels.smoother` for the terms."""

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, Tensors, is_disconnected
from custom_ops.kernels import smoother


class GaussNewton(KernelOp):
    """(shocks, date, any vector of the path's length) -> band."""

    kernel = smoother.gauss_newton
    input_types = (pt.dmatrix, pt.lvector, pt.dvector)
    output_types = (pt.TensorType("float64", (3, None)),)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [(3, shapes[2][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        shocks_bar = _GaussNewtonAdjoint()(*inputs[:2], *cotangents)
        return [shocks_bar, disconnected_type(), disconnected_type()]


class _GaussNewtonAdjoint(KernelOp):
    kernel = smoother.gauss_newton_adjoint
    input_types = (pt.dmatrix, pt.lvector, pt.dmatrix)
    output_types = (pt.dmatrix,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return shapes[:1]


class Smooth(KernelOp):
    """(band, z) -> (x, log Jacobian, factor). The factor is not differentiable."""

    kernel = smoother.smooth
    input_types = (pt.dmatrix, pt.dvector)
    output_types = (pt.dvector, pt.TensorType("float64", (1,)), pt.dmatrix)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[1], (1,), shapes[0]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if not is_disconnected(cotangents[2]):
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        x_bar, log_jacobian_bar = (
            pt.zeros_like(output) if is_disconnected(cotangent) else cotangent
            for output, cotangent in zip(outputs[:2], cotangents[:2], strict=True)
        )
        return _SmoothAdjoint()(outputs[2], inputs[1], outputs[0], x_bar, log_jacobian_bar)


class _SmoothAdjoint(KernelOp):
    kernel = smoother.smooth_adjoint
    input_types = (pt.dmatrix, pt.dvector, pt.dvector, pt.dvector, pt.dvector)
    output_types = (pt.dmatrix, pt.dvector)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return shapes[:2]
