"""Ops for correlated errors in a panel. See `kernels.paths.panel` and `kernels.surface`."""

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, Tensors, filled
from custom_ops.kernels.paths.panel import accumulate, decorrelate, decorrelate_adjoint
from custom_ops.kernels.surface.adjoint import distances_adjoint
from custom_ops.kernels.surface.one_date import PER_CHAIN, PER_DATE, PER_QUOTE
from custom_ops.kernels.surface.whole import distances, errors_from, least_shocks

_SURFACE = (pt.dvector, pt.dvector, pt.dmatrix, pt.dmatrix, pt.dmatrix)


class Decorrelate(KernelOp):
    """(errors, correlation, layout) -> (shocks, log standard deviations).

    With `inverse` it maps shocks to errors, and has no derivatives.
    """

    __props__ = ("inverse",)
    kernel = decorrelate
    input_types = (pt.dvector, pt.dmatrix, pt.lmatrix)
    output_types = (pt.dvector, pt.dvector)

    def __init__(self, inverse: bool = False) -> None:
        self.inverse = inverse

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [True, True], [False, False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if self.inverse:
            bars = [grad_not_implemented(self, i, inputs[i]) for i in range(2)]
        else:
            bars = _DecorrelateAdjoint()(outputs[0], *inputs[1:], *filled(outputs, cotangents))
        return [*bars, disconnected_type()]


class _DecorrelateAdjoint(KernelOp):
    kernel = decorrelate_adjoint
    input_types = (pt.dvector, pt.dmatrix, pt.lmatrix, pt.dvector, pt.dvector)
    output_types = (pt.dvector, pt.dmatrix)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return shapes[:2]


class Accumulate(KernelOp):
    """(innovations, carry, previous) -> autoregressive series. It serves simulation only."""

    kernel = accumulate
    input_types = (pt.dvector, pt.dvector, pt.lvector)
    output_types = (pt.dvector,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return shapes[:1]


class SurfaceDistances(KernelOp):
    """(errors, parameters, *layout) -> (each date's squared distance, its log size, the work)."""

    kernel = distances
    input_types = _SURFACE
    output_types = (pt.dvector,) * 3

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        quotes, chains, dates = (shape[0] for shape in shapes[2:])
        return [(dates,), (dates,), (PER_QUOTE * quotes + PER_CHAIN * chains + PER_DATE * dates,)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 3] * 2 + [[False] * 3] * 3

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        bars = _SurfaceAdjoint()(outputs[2], *inputs[1:], *filled(outputs[:2], cotangents[:2]))
        return [*bars, *(disconnected_type() for _ in range(3))]


class _SurfaceAdjoint(KernelOp):
    kernel = distances_adjoint
    input_types = (*_SURFACE, pt.dvector, pt.dvector)
    output_types, borrowed = (pt.dvector, pt.dvector), (0,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[2][:1], shapes[1]]


class SurfaceShocks(KernelOp):
    """(errors, parameters, *layout) -> shocks. It has no derivatives."""

    kernel = least_shocks
    input_types = _SURFACE
    output_types = (pt.dvector,)


class SurfaceErrors(KernelOp):
    """(shocks, parameters, *layout) -> errors. It serves simulation only."""

    kernel = errors_from
    input_types = _SURFACE
    output_types = (pt.dvector,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[2][:1]]
