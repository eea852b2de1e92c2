"""The pricers' `order`, for quotes that are known only at run time."""

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, Tensors
from custom_ops.kernels.grouping import grouping


class Grouping(KernelOp):
    """(key, v) -> the permutation that sorts by the key, and then by v."""

    kernel = grouping
    input_types = (pt.dvector, pt.dvector)
    output_types = (pt.lvector,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return shapes[:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return [disconnected_type(), disconnected_type()]
