"""Building a model quickly, for those who are about to sample many like it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pymc as pm

from zoo.inference._compile import GRAPHS, CompiledModel
from zoo.models._assemble import (
    PREPARATION,
    Preparation,
    Specification,
    rough_path,
    specification_of,
)
from zoo.models._evaluate import Tensor
from zoo.models._linearise import Pathless
from zoo.models._parameters import Parameters
from zoo.models._pilot import Functions, Pilot


@dataclass(frozen=True)
class Start:
    """Where a fit to overlapping data ended up."""

    parameters: Mapping[str, Any] = field(default_factory=dict)
    v: pd.Series | None = None


def build(make: Callable[[], pm.Model], start: Start | None = None) -> pm.Model:
    """Call `make`, with the pilot fit run on the compiled density and from `start`.

    That spares the seconds which the pilot's own graphs take.
    """
    start = start or Start()

    def prepare(
        model: pm.Model, spec: Specification, parameters: Parameters, lineariser: Pathless
    ) -> None:
        v = pd.Series(rough_path(spec), spec.data.prices.index)
        if start.v is not None:
            v.update(start.v)
        Pilot(model, parameters, lineariser, _compiled).run(v.to_numpy(copy=True), start.parameters)

    with _prepared_by(prepare):
        model = make()
    checked_specification(model)
    return model


def without_pilot(make: Callable[[], pm.Model]) -> pm.Model:
    """Call `make`, for a model that is to be looked at or drawn from but not sampled."""
    with _prepared_by(lambda *_: None):
        return make()


def require_function(model: object) -> None:
    if isinstance(model, pm.Model) or not callable(model):
        raise TypeError("model must be a function from data to a model, such as zoo.heston itself")


def checked_specification(model: object) -> Specification:
    """The specification of what a user's model function returned."""
    if not (isinstance(model, pm.Model) and (spec := specification_of(model))):
        raise TypeError(f"The model function must return a zoo model, not {type(model).__name__}")
    return spec


@contextmanager
def _prepared_by(prepare: Preparation) -> Iterator[None]:
    token = PREPARATION.set(prepare)
    try:
        with GRAPHS:
            yield
    finally:
        PREPARATION.reset(token)


def _compiled(model: pm.Model, inputs: list[Tensor], free: list[str]) -> Functions:
    return CompiledModel(model).for_pilot(inputs, free)
