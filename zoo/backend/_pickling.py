"""Letting custom distributions reach another process.

`pm.CustomDist` registers its density on a class made at run time. A pickle copies the class alone,
so each such Op gets an attribute that registers the density again when it is loaded.
"""

import io
from collections.abc import Iterable
from typing import Any

import cloudpickle
import pymc as pm
from pytensor.graph.traversal import applys_between

from zoo.backend._evaluate import Tensor
from zoo.backend._internals import (
    CustomDistRV,
    CustomSymbolicDistRV,
    log_cdfs,
    log_densities,
    size_changes,
    support_points,
)

_DISPATCHERS = (log_densities, log_cdfs, support_points, size_changes)


def carry_densities(model: pm.Model) -> None:
    """Prepare a model for any pickler, such as that of `pm.sample`."""
    _carry_all(model.basic_RVs)


def dumps(thing: object) -> bytes:
    """`cloudpickle.dumps`, which also carries the densities that a user has added."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(thing)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: object) -> Any:
        _carry(thing)
        return super().reducer_override(thing)


def _carry_all(outputs: Iterable[Tensor]) -> None:
    for node in applys_between([], outputs):
        _carry(node.op)
        _carry(getattr(node.op, "base_rv_op", None))  # of a truncated distribution
        _carry_all(getattr(node.op, "inner_outputs", []))


def _carry(op: Any) -> None:
    if isinstance(op, CustomDistRV | CustomSymbolicDistRV) and "registration" not in vars(op):
        op.registration = _Registration(type(op))


class _Registration:
    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.functions = [dispatcher.registry.get(kind) for dispatcher in _DISPATCHERS]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for dispatcher, function in zip(_DISPATCHERS, self.functions, strict=True):
            if function and self.kind not in dispatcher.registry:
                dispatcher.register(self.kind, function)
