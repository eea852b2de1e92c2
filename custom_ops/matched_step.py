"""The step of `kernels.paths.matched_step` as Ops."""

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, Tensors, filled, is_disconnected
from custom_ops.kernels.paths.matched_step import matched_shocks, matched_variances


class MatchedShocks(KernelOp):
    """(next variance, mean, variance, table) -> (shock, log of its slope, their Jacobian)."""

    kernel = matched_shocks
    input_types = (pt.dvector, pt.dvector, pt.dvector, pt.dmatrix)
    output_types = (pt.dvector, pt.dvector, pt.dmatrix)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], shapes[0], (6, shapes[0][0])]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if not is_disconnected(cotangents[2]):
            return missing
        (of_shock, of_slope), jacobian = filled(outputs[:2], cotangents[:2]), outputs[2]
        return [
            *(of_shock * jacobian[i] + of_slope * jacobian[3 + i] for i in range(3)),
            missing[3],
        ]


class MatchedVariances(KernelOp):
    """(shock, mean, variance, table) -> next variance. It has no derivatives."""

    kernel = matched_variances
    input_types = (pt.dvector, pt.dvector, pt.dvector, pt.dmatrix)
    output_types = (pt.dvector,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
