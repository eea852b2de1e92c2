"""Option values under any one-factor law as a differentiable Op. See `kernels.pde.diffusion`."""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from custom_ops.base import KernelOp, Shapes, Tensors, is_disconnected
from custom_ops.kernels.pde.diffusion import diffusion_adjoint, diffusion_values
from custom_ops.kernels.pde.transform_pde import SLOT

_STEP = 1e-5
_INPUTS = (pt.dvector, pt.dvector, pt.dvector, pt.lvector, pt.dmatrix, pt.dvector)


class _Averaging(KernelOp):
    __props__ = ("average",)

    def __init__(self, average: bool = False) -> None:
        self.average = average


class DiffusionValues(_Averaging):
    """(k, maturity, v, order, coefficients, mesh) -> (values, their slopes in v, table).

    A Jacobian in the coefficients would be large, so a paired Op runs the PDE's adjoint instead.
    The derivatives in k and the maturity, which few models need, are central differences.
    """

    kernel = diffusion_values
    input_types = _INPUTS
    output_types = (pt.dvector, pt.dvector, pt.dtensor4)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        size = shapes[4][1]
        blocks = 1 if self.average else node.inputs[5][2].astype("int64")
        return [shapes[0], shapes[0], (blocks, shapes[5][0] - 4 - size, size, SLOT)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i != 3] * 3 for i in range(6)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        bars = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        bars[3] = disconnected_type()
        if all(map(is_disconnected, cotangents[1:])):
            bars[:2] = [cotangents[0] * slope for slope in self._differences(*inputs)]
            bars[2] = cotangents[0] * outputs[1]
            bars[4] = _DiffusionAdjoint(self.average)(*inputs, outputs[2], cotangents[0])
        return bars

    def _differences(self, k: TensorVariable, maturity: TensorVariable, *others: Any) -> Tensors:
        def smooth(k: TensorVariable, maturity: TensorVariable) -> TensorVariable:
            """The value less its kink at the money."""
            value = self(k, maturity, *others)[0]
            return value if self.average else value - pt.exp(pt.minimum(k, 0))

        in_k = (smooth(k + _STEP, maturity) - smooth(k - _STEP, maturity)) / (2 * _STEP)
        longer, shorter = (smooth(k, maturity * (1 + x)) for x in (_STEP, -_STEP))
        of_kink = 0.0 if self.average else pt.exp(k) * (k < 0)
        return [in_k + of_kink, (longer - shorter) / (2 * _STEP * maturity)]


class _DiffusionAdjoint(_Averaging):
    kernel = diffusion_adjoint
    input_types = (*_INPUTS, pt.dtensor4, pt.dvector)
    output_types = (pt.dmatrix,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[4]]


def grid_of(mesh: TensorVariable) -> TensorVariable:
    """The variances at which a mesh needs the coefficients."""
    return mesh[4:][: mesh[3].astype("int64")]
