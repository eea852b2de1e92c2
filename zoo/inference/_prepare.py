"""Making a model ready to sample: its pilot fit, on the compiled density where that will do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pymc as pm

from zoo.data import MarketData
from zoo.inference._compile import GRAPHS, CompiledModel
from zoo.models._assemble import Specification, is_as_built, specification_of
from zoo.models._evaluate import Tensor
from zoo.models._pilot import Functions, interpret
from zoo.models._preparation import preparation_of

type ModelFunction = Callable[[MarketData], pm.Model]


@dataclass(frozen=True)
class Start:
    """Where a fit to overlapping data ended up."""

    parameters: Mapping[str, Any] = field(default_factory=dict)
    v: pd.Series | None = None


def prepare(model: pm.Model, start: Start | None = None) -> None:
    """Run the pilot fit in the way that the model alone decides, so that seeded draws repeat."""

    def compiled(_: pm.Model, inputs: list[Tensor], free: list[str]) -> Functions:
        return CompiledModel(model).for_pilot(inputs, free)

    start, changed = start or Start(), not is_as_built(model)
    with GRAPHS:
        if (preparation := preparation_of(model)) and preparation.interpreted != changed:
            v = preparation.rough.copy()
            if start.v is not None:
                known = start.v.reindex(model.coords["date"])
                v[known.notna()] = known.dropna()
            preparation.run(interpret if changed else compiled, v, start.parameters)


def require_function(model: object) -> None:
    if isinstance(model, pm.Model) or not callable(model):
        raise TypeError("model must be a function from data to a model, such as zoo.heston itself")


def build(function: ModelFunction, data: MarketData) -> tuple[pm.Model, Specification]:
    """Call a user's model function, and check what it returns."""
    with GRAPHS:
        model = function(data)
    if not (isinstance(model, pm.Model) and (spec := specification_of(model))):
        raise TypeError(f"The model function must return a zoo model, not {type(model).__name__}")
    return model, spec
