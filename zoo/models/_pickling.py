"""Letting a model's custom distributions reach another process."""

from typing import Any

import pymc as pm
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob

_DISPATCHERS = (_logprob, _support_point)


def carry_densities(model: pm.Model) -> None:
    """`pm.CustomDist` registers its density on a class made at run time. A pickle copies the class
    alone, so each such Op gets an attribute that registers the density again when it is loaded.
    """
    for op in (rv.owner.op for rv in model.observed_RVs):
        if isinstance(op, pm.distributions.custom.CustomSymbolicDistRV):
            functions = [dispatcher.registry.get(type(op)) for dispatcher in _DISPATCHERS]
            op.registration = _Registration(type(op), functions)


class _Registration:
    def __init__(self, kind: type, functions: list[Any]) -> None:
        self.kind, self.functions = kind, functions

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for dispatcher, function in zip(_DISPATCHERS, self.functions, strict=True):
            if function and self.kind not in dispatcher.registry:
                dispatcher.register(self.kind, function)
