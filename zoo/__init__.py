"""Bayesian stochastic-volatility models, fitted to returns and option prices together.

The names in `__all__` are the public interface. Each loads on first use, so that reading data
does not wait for PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from zoo._process import importing as _importing

if TYPE_CHECKING:
    from zoo import analysis, blocks, laws, ops, plots, pricing, steps
    from zoo.comparison import (
        average,
        compare,
        compare_forecasts,
        marginal_likelihood,
        savage_dickey,
    )
    from zoo.data import DataError, MarketData, example, read_market
    from zoo.equations import Prior
    from zoo.equations.observations import Errors
    from zoo.forecasting import forecast, hedge, predict, price
    from zoo.inference import FitWarning, attach, diagnose, fit, load, parameters, save, summary
    from zoo.models import (
        Volatility,
        black_scholes,
        heston,
        heston_variants,
        loglinear,
        simulate,
        stochastic_volatility,
        svcj,
        svj,
        two_factor,
    )
    from zoo.studies import calibrate, fit_many, rolling

__version__ = "0.2.0"
__all__ = [
    "DataError",
    "Errors",
    "FitWarning",
    "MarketData",
    "Prior",
    "Volatility",
    "analysis",
    "attach",
    "average",
    "black_scholes",
    "blocks",
    "calibrate",
    "compare",
    "compare_forecasts",
    "diagnose",
    "example",
    "fit",
    "fit_many",
    "forecast",
    "hedge",
    "heston",
    "heston_variants",
    "laws",
    "load",
    "loglinear",
    "marginal_likelihood",
    "ops",
    "parameters",
    "plots",
    "predict",
    "price",
    "pricing",
    "read_market",
    "rolling",
    "savage_dickey",
    "save",
    "simulate",
    "steps",
    "stochastic_volatility",
    "summary",
    "svcj",
    "svj",
    "two_factor",
]
_MODULES = ("analysis", "blocks", "laws", "ops", "plots", "pricing", "steps")
# Each imports those before it, so a search in this order loads nothing in vain.
_HOMES = (
    "data",
    "equations",
    "equations.observations",
    "models",
    "inference",
    "forecasting",
    "studies",
    "comparison",
)


def __getattr__(name: str) -> Any:
    with _importing():
        return globals().setdefault(name, _find(name))


def _find(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"zoo.{name}")
    if name in __all__:
        for home in _HOMES:
            if name in (names := vars(import_module(f"zoo.{home}"))):
                return names[name]
    raise AttributeError(f"module 'zoo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
