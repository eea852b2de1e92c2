"""Tables computed from a fit."""

from zoo.analysis._parameters import daily_percent, derived
from zoo.analysis._paths import residuals, volatility
from zoo.analysis._quotes import bucket_fit, pricing_errors, smile_slopes
from zoo.analysis._smiles import smile, term_structure

__all__ = [
    "bucket_fit",
    "daily_percent",
    "derived",
    "pricing_errors",
    "residuals",
    "smile",
    "smile_slopes",
    "term_structure",
    "volatility",
]
