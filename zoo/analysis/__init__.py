"""Tables computed from a fit."""

from zoo.analysis._paths import volatility
from zoo.analysis._smiles import pricing_errors, smile

__all__ = ["pricing_errors", "smile", "volatility"]
