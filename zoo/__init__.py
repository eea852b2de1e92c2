"""Bayesian stochastic-volatility models, fitted to returns and option prices together.

The names in `__all__` are the public interface. Each loads on first use, so that reading data
does not wait for PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from zoo._process import importing as _importing

if TYPE_CHECKING:
    from zoo import analysis, laws, plots, pricing, steps
    from zoo.analysis._calibration import calibrate
    from zoo.analysis._forecast import forecast
    from zoo.analysis._hedge import hedge
    from zoo.analysis._predict import predict
    from zoo.analysis._rolling import rolling
    from zoo.comparison import (
        average,
        compare,
        compare_forecasts,
        marginal_likelihood,
        savage_dickey,
    )
    from zoo.data import DataError, MarketData, example, read_market
    from zoo.inference import FitWarning, diagnose, fit, fit_many, load, save, summary
    from zoo.models import (
        Errors,
        Prior,
        Volatility,
        black_scholes,
        heston,
        heston_variants,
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
    "average",
    "black_scholes",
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
    "plots",
    "predict",
    "pricing",
    "read_market",
    "rolling",
    "savage_dickey",
    "save",
    "simulate",
    "steps",
    "stochastic_volatility",
    "summary",
    "svj",
]
_ANALYSES = {x: x for x in ("forecast", "hedge", "predict", "rolling")} | {
    "calibrate": "calibration"
}


def __getattr__(name: str) -> Any:
    with _importing():
        return globals().setdefault(name, _find(name))


def _find(name: str) -> Any:
    if name in ("analysis", "laws", "plots", "pricing", "steps"):
        return import_module(f"zoo.{name}")
    if name in _ANALYSES:
        return getattr(import_module(f"zoo.analysis._{_ANALYSES[name]}"), name)
    if name in __all__:
        for package in ("data", "models", "inference", "comparison"):
            module = import_module(f"zoo.{package}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'zoo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
