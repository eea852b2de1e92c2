"""Polynomials in place of a pricer, as an Op. See `kernels.stand_in`."""

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, Tensors, is_disconnected
from custom_ops.kernels.stand_in import stand_in, stand_in_adjoint


class _OnTable(KernelOp):
    __props__ = ("number",)
    input_types = (pt.dvector,) * 4
    borrowed = (3,)

    def __init__(self, number: int) -> None:
        self.number = number


class StandIn(_OnTable):
    """(exact, v, features, table) -> (values, their slopes in v).

    Either `exact` or the table is empty.
    """

    kernel = stand_in
    output_types = (pt.dvector, pt.dvector)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[1], shapes[1]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if not is_disconnected(cotangents[1]):
            return missing
        bar = cotangents[0]
        of_features = _StandInAdjoint(self.number)(bar, *inputs[1:])
        return [bar[: inputs[0].shape[0]], bar * outputs[1], of_features, missing[3]]


class _StandInAdjoint(_OnTable):
    kernel = stand_in_adjoint
    output_types = (pt.dvector,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[2]]
