"""The report's plots. Each returns a matplotlib Figure."""

from zoo.plots._fits import checks, jumps, pricing_errors, smiles, term_structure, volatility
from zoo.plots._tables import calibration, comparison, forecast, predictions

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
