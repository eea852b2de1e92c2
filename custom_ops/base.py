"""The base class that turns a numba kernel into an Op."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable

from custom_ops.linking import link

type Tensors = Sequence[TensorVariable]
type Shapes = Sequence[tuple[Any, ...]]


class KernelOp(Op):
    """An Op that calls `kernel` on its array inputs, followed by its `__props__`."""

    __props__: tuple[str, ...] = ()
    kernel: ClassVar[Any]
    input_types: ClassVar[Sequence[pt.TensorType]]
    output_types: ClassVar[Sequence[pt.TensorType]]
    borrowed: ClassVar[tuple[int, ...]] = ()
    """The inputs that are too large to copy. They must be contiguous, and are only read."""

    def make_node(self, *inputs: Any) -> Apply:
        tensors: list[TensorVariable] = []
        for value, kind in zip(inputs, self.input_types, strict=True):
            tensor = pt.as_tensor_variable(value)
            if tensor.ndim != kind.ndim or not np.can_cast(tensor.dtype, kind.dtype):
                raise TypeError(f"{self} needs a {kind} as input {len(tensors)}, not {tensor.type}")
            tensors.append(tensor.astype(kind.dtype))
        return Apply(self, tensors, [kind() for kind in self.output_types])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        copies = (None if i in self.borrowed else True for i in range(len(inputs)))
        arrays = [np.array(x, order="C", copy=y) for x, y in zip(inputs, copies, strict=True)]
        results = type(self).kernel(*arrays, *self._props())
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result

    def no_derivatives(self, inputs: Tensors) -> list[TensorVariable]:
        """A pullback that raises an error for any real input whose derivative is then used."""
        return [
            disconnected_type() if x.dtype == "int64" else grad_not_implemented(self, i, x)
            for i, x in enumerate(inputs)
        ]


class PricerOp(KernelOp):
    """(k, maturity, v, parameters, order) -> (values, Jacobian in v and the parameters).

    k is the log of strike over forward, `order` sorts the quotes by maturity and v, and a value
    is that of the out-of-the-money option per unit of discounted forward.
    """

    input_types: ClassVar[Sequence[pt.TensorType]] = (*(pt.dvector,) * 4, pt.lvector)
    output_types: ClassVar[Sequence[pt.TensorType]] = (pt.dvector, pt.dmatrix)
    variances = 1
    """For each quote. Several stand in the columns of v."""

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (self.variances + shapes[3][0], shapes[0][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[x.dtype != "int64"] * len(node.outputs) for x in node.inputs]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = self.no_derivatives(inputs)
        if not is_disconnected(cotangents[1]):
            return missing
        weighted = outputs[1] * cotangents[0]
        of_v = weighted[0] if self.variances == 1 else weighted[: self.variances].T
        return [*missing[:2], of_v, weighted[self.variances :].sum(axis=1), missing[4]]


class StepLogp(KernelOp):
    """(*series, dt, parameters) -> (logp, Jacobian with a row for each series and parameter).

    With `each_step`, the parameters of one step follow those of the last in one long vector.
    """

    output_types = (pt.dvector, pt.dmatrix)
    parameter_count: ClassVar[int]
    each_step = False

    def make_node(self, *inputs: Any) -> Apply:
        if self.each_step:
            return super().make_node(*inputs)
        return super().make_node(*inputs[:-1], pt.specify_shape(inputs[-1], self.parameter_count))

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (len(shapes) - 2 + self.parameter_count, shapes[0][0])]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = self.no_derivatives(inputs)
        if not is_disconnected(cotangents[1]):
            return missing
        series, weighted = len(inputs) - 2, outputs[1] * cotangents[0]
        by_step = weighted[series:]
        of_parameters = by_step.T.ravel() if self.each_step else by_step.sum(axis=1)
        return [*(weighted[i] for i in range(series)), missing[-2], of_parameters]


def is_disconnected(cotangent: TensorVariable) -> bool:
    """Whether the cost does not depend on the output that this cotangent belongs to."""
    return isinstance(cotangent.type, DisconnectedType)


def filled(outputs: Tensors, cotangents: Tensors) -> list[TensorVariable]:
    """The cotangents, with zeros for those that are disconnected."""
    pairs = zip(outputs, cotangents, strict=True)
    return [pt.zeros_like(output) if is_disconnected(bar) else bar for output, bar in pairs]


link(KernelOp)
