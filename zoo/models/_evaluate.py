"""Evaluating symbolic expressions without waiting for numba."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.vm import VMLinker
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import local_second_to_alloc

type Tensor = TensorVariable

# Every gradient of a sum holds a `second`, which PyTensor would interpret element by element.
_MODE = Mode(
    VMLinker(use_cloop=False, c_thunks=False),
    RewriteDatabaseQuery(include=["minimum_compile", "merge"]),
).register((in2out(local_check_parameter_to_ninf_switch, local_second_to_alloc), 0.5))


def flatten(parts: Sequence[Tensor | float]) -> Tensor:
    """Scalars and vectors as one vector."""
    tensors = [pt.as_tensor(part, dtype="float64") for part in parts]
    if any(tensor.ndim for tensor in tensors):
        return pt.concatenate([tensor.ravel() for tensor in tensors])
    return pt.stack(tensors) if tensors else pt.zeros(0)


def interpreted(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., list[Any]]:
    """A function that runs the graph through NumPy, and the kernels through their own caches.

    It is ready in a fraction of a second, which suits work of a few thousand calls.
    """
    function = pytensor.function(list(inputs), list(outputs), mode=_MODE, on_unused_input="ignore")

    def call(*values: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            return function(*values)

    return call
