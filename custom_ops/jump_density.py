"""The densities that sum jumps out, as differentiable Ops."""

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, StepLogp, Tensors, is_disconnected
from custom_ops.kernels.densities.jump_density import jump_logp
from custom_ops.kernels.densities.normal_mass import log_normal_mass


class JumpLogp(StepLogp):
    """(x, variance, rate, dt, [jump mean, jump sd]) -> (log density of each x, Jacobian)."""

    kernel = jump_logp
    input_types = (pt.dvector,) * 5
    parameter_count = 2


class LogNormalMass(KernelOp):
    """(low, high) -> (log of a standard normal's probability between them, its two slopes)."""

    kernel = log_normal_mass
    input_types = (pt.dvector, pt.dvector)
    output_types = (pt.dvector, pt.dmatrix)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (2, shapes[0][0])]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if not is_disconnected(cotangents[1]):
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        return [outputs[1][i] * cotangents[0] for i in range(2)]
