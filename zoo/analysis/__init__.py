"""Tables computed from a fit."""

from zoo.analysis._paths import residuals, volatility
from zoo.analysis._smiles import pricing_errors, smile
from zoo.analysis._units import daily_percent

__all__ = ["daily_percent", "pricing_errors", "residuals", "smile", "volatility"]
