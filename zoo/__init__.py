"""Bayesian stochastic-volatility models, fitted to returns and option prices together.

The names in `__all__` are the public interface. Each loads on first use, so that reading data
does not wait for PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zoo import analysis, laws, plots, pricing
    from zoo.data import DataError, MarketData, example, read_market
    from zoo.inference import FitWarning, diagnose, fit, load, save, summary
    from zoo.models import (
        Errors,
        Prior,
        Volatility,
        heston,
        loglinear,
        simulate,
        stochastic_volatility,
        svj,
    )

__version__ = "0.1.0"
__all__ = [
    "DataError",
    "Errors",
    "FitWarning",
    "MarketData",
    "Prior",
    "Volatility",
    "analysis",
    "diagnose",
    "example",
    "fit",
    "heston",
    "laws",
    "load",
    "loglinear",
    "plots",
    "pricing",
    "read_market",
    "save",
    "simulate",
    "stochastic_volatility",
    "summary",
    "svj",
]


def __getattr__(name: str) -> Any:
    if name in ("analysis", "laws", "plots", "pricing"):
        return import_module(f"zoo.{name}")
    if name in __all__:
        for package in ("data", "models", "inference"):
            module = import_module(f"zoo.{package}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'zoo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
