"""Parameters as tensors, and their ranges."""

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import pytensor.tensor as pt

type Interval = tuple[float, float]

DAYS = 252
"""Trading days in a year."""

REAL: Interval = (-math.inf, math.inf)
POSITIVE: Interval = (0.0, math.inf)
CORRELATION: Interval = (-1.0, 1.0)


class Values(SimpleNamespace):
    """A model's parameters as attributes: ``p.kappa``."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"There is no parameter {name!r}, only {', '.join(vars(self))}")


def constants(values: Mapping[str, Any]) -> Values:
    """Numbers as symbolic parameters."""
    return Values(**{name: pt.constant(x, dtype="float64") for name, x in values.items()})
