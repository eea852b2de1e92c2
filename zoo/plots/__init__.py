"""The report's plots. Each takes a fit and returns a matplotlib Figure."""

from zoo.plots._paths import jumps, volatility
from zoo.plots._smiles import pricing_errors, smiles, term_structure

__all__ = ["jumps", "pricing_errors", "smiles", "term_structure", "volatility"]
