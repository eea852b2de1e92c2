"""The base class that turns a numba kernel into an Op."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from custom_ops.kernels.compiling import source_hash

type Tensors = Sequence[TensorVariable]
type Shapes = Sequence[tuple[Any, ...]]


class KernelOp(Op):
    """An Op that calls `kernel` on its array inputs, followed by its `__props__`."""

    __props__: tuple[str, ...] = ()
    kernel: ClassVar[Any]
    input_types: ClassVar[Sequence[pt.TensorType]]
    output_types: ClassVar[Sequence[pt.TensorType]]

    def make_node(self, *inputs: Any) -> Apply:
        tensors: list[TensorVariable] = []
        for value, kind in zip(inputs, self.input_types, strict=True):
            tensor = pt.as_tensor_variable(value)
            if tensor.ndim != kind.ndim or not np.can_cast(tensor.dtype, kind.dtype):
                raise TypeError(f"{self} needs a {kind} as input {len(tensors)}, not {tensor.type}")
            tensors.append(tensor.astype(kind.dtype))
        return Apply(self, tensors, [kind() for kind in self.output_types])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        results = type(self).kernel(*(np.array(x, order="C") for x in inputs), *self._props())
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result


def is_disconnected(cotangent: TensorVariable) -> bool:
    """Whether the cost does not depend on the output that this cotangent belongs to."""
    return isinstance(cotangent.type, DisconnectedType)


@register_funcify_and_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    kernel = type(op).kernel
    names = [f"x{i}" for i in range(len(node.inputs))]
    # Copies are contiguous and writable, so each kernel compiles for a single signature.
    arguments = [f"{name}.copy()" for name in names]
    arguments += [f"{type(prop).__name__}({prop!r})" for prop in op._props()]
    source = f"def call({', '.join(names)}): return kernel({', '.join(arguments)})"
    call = compile_numba_function_src(source, "call", {"kernel": kernel})
    key = "_".join([kernel.__name__, source_hash(kernel.__module__), *map(repr, op._props())])
    return numba_njit(call), key
