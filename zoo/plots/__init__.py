"""The report's plots. Each returns a matplotlib Figure."""

from zoo.plots._calibration import calibration
from zoo.plots._checks import checks
from zoo.plots._comparison import comparison
from zoo.plots._forecasts import forecast
from zoo.plots._paths import jumps, volatility
from zoo.plots._predictions import predictions
from zoo.plots._smiles import pricing_errors, smiles, term_structure

__all__ = [
    "calibration",
    "checks",
    "comparison",
    "forecast",
    "jumps",
    "predictions",
    "pricing_errors",
    "smiles",
    "term_structure",
    "volatility",
]
