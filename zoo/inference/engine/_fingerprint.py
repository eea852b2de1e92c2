"""A fingerprint of a zoo model, by which its machine code is found without building its graph."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, is_dataclass
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs, toposort

import custom_ops
from zoo._process import source_is_current
from zoo.backend import Tensor
from zoo.blocks import is_as_built, specification_of
from zoo.equations import InverseWishart, Prior, ProductPrior

_BUILDERS = ("backend", "ops", "equations", "geometry", "blocks", "models", "steps")


def is_plain(model: pm.Model) -> bool:
    """Whether a model's specification says all about it."""
    spec, known = specification_of(model), (float, list, Prior, ProductPrior, InverseWishart)
    return bool(spec and is_as_built(model) and all(type(x) in known for x in spec.priors.values()))


def fingerprint(model: pm.Model, shared: Sequence[Tensor]) -> str | None:
    """A hash of all that the density's graph depends on.

    None if a user's code may take part, or svzoo's own has changed on disk since it was imported.
    """
    spec = specification_of(model)
    if not (spec and is_plain(model) and source_is_current()):
        return None
    priors = [x for x in spec.priors.values() if not isinstance(x, float | list)]
    # The variables' graph shows neither their transforms nor the densities of custom laws.
    hints = [spec.hints.of(x.name) for x in spec.parameters]
    shifts = [x if is_dataclass(x.shift) else x.power for x in hints]
    domains = [(x.name, x.domain) for x in spec.parameters]
    law = spec.law.record(), spec.hints.square_root_like, spec.transition, spec.feller
    arrays = [(x.name, x.type) for x in shared]
    graph = list(graph_lines(model.basic_RVs + model.deterministics))
    parts = _code(), priors, domains, shifts, law, asdict(spec.errors), arrays, graph
    return sha256(repr(parts).encode()).hexdigest()


def graph_lines(outputs: Sequence[Tensor]) -> Iterator[Any]:
    """A graph as values with a stable `repr`, its constants included."""
    numbers: dict[Tensor, int] = {}
    for x in graph_inputs(outputs):
        numbers[x] = len(numbers)
        value = x.data if isinstance(x, Constant) else None
        yield str(x.type), value.tobytes() if isinstance(value, np.ndarray) else value
    for node in toposort(outputs):
        yield str(node.op), [numbers[x] for x in node.inputs]
        numbers |= {x: len(numbers) + i for i, x in enumerate(node.outputs)}
        yield from graph_lines(getattr(node.op, "inner_outputs", []))


@cache
def _code() -> str:
    """A hash of the code that turns a model into machine code."""
    engine = Path(__file__).parent
    folders = [engine.parents[1] / name for name in _BUILDERS]
    folders += [engine, custom_ops.SOURCES.folder]
    files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
    sources = [file.read_bytes() for file in files]
    versions = [module.__version__.encode() for module in (pm, pytensor, numba, np)]
    return sha256(b"".join([*sources, *versions])).hexdigest()
