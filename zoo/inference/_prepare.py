"""Making a model ready to sample: its pilot fit, on the compiled density where that will do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pymc as pm

from zoo.inference._compile import GRAPHS, CompiledModel
from zoo.models._assemble import is_as_built
from zoo.models._evaluate import Tensor
from zoo.models._pilot import Functions, interpret
from zoo.models._preparation import preparation_of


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
