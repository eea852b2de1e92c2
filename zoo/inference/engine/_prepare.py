"""Making a model ready to sample: its pilot fit, on the compiled density where that will do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pymc as pm

from zoo.backend import GRAPHS
from zoo.blocks import is_as_built
from zoo.geometry.pilot import Functions, Wanted, interpret, preparations_of
from zoo.inference.engine._compile import CompiledModel


@dataclass(frozen=True)
class Start:
    """Where a fit to overlapping data ended up."""

    parameters: Mapping[str, Any] = field(default_factory=dict)
    v: pd.DataFrame | None = None
    """By date, with a column for each factor."""


def prepare(model: pm.Model, start: Start | None = None) -> None:
    """Run the pilot fit in the way that the model alone decides, so that seeded draws repeat."""

    def compiled(_: pm.Model, wanted: Wanted) -> Functions:
        return CompiledModel(model).for_pilot(wanted)

    start, changed = start or Start(), not is_as_built(model)
    with GRAPHS:
        for preparation in preparations_of(model):
            if not preparation.has_run(interpreted=changed):
                preparation.run(interpret if changed else compiled, start.v, start.parameters)
