"""Polynomials in place of a pricer, as an Op. See `kernels.surrogate`."""

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, Tensors, is_disconnected
from custom_ops.kernels.surrogate import exact_share, surrogate, surrogate_adjoint


class _OnTable(KernelOp):
    """Its last input is the table."""

    __props__ = ("number",)

    def __init__(self, number: int) -> None:
        self.number = number


class ExactShare(_OnTable):
    """(features, table) -> the exact values' share, as a vector of one."""

    kernel = exact_share
    input_types, output_types, borrowed = (pt.dvector,) * 2, (pt.dvector,), (1,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [(1,)]


class Surrogate(_OnTable):
    """(exact, v, features, table) -> (values, their slopes in v, exact less the polynomials).

    v is (factor, quote). `exact` may be empty while it has no share.
    """

    kernel = surrogate
    input_types = (pt.dvector, pt.dmatrix, pt.dvector, pt.dvector)
    output_types, borrowed = (pt.dvector, pt.dmatrix, pt.dvector), (3,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[1][1:], shapes[1], shapes[0]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if not all(map(is_disconnected, cotangents[1:])):
            return missing
        bar = cotangents[0]
        of_exact, of_features = _SurrogateAdjoint(self.number)(bar, outputs[2], *inputs[1:])
        return [of_exact, bar * outputs[1], of_features, missing[3]]


class _SurrogateAdjoint(_OnTable):
    kernel = surrogate_adjoint
    input_types = (pt.dvector, *Surrogate.input_types)
    output_types, borrowed = (pt.dvector,) * 2, (4,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[1], shapes[3]]
