"""A user's function from data to a model, which a study calls for each of its fits."""

from collections.abc import Callable

import pymc as pm

from zoo.backend import GRAPHS
from zoo.blocks import Specification, specification_of
from zoo.data import MarketData

type ModelFunction = Callable[[MarketData], pm.Model]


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
