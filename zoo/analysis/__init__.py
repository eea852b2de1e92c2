"""Tables computed from a fit, or from quotes alone."""

from zoo.analysis._bands import band, column_blocks, even_ranks
from zoo.analysis._coverage import COVERAGE_LEVELS, coverage, prediction_errors
from zoo.analysis._geweke import geweke
from zoo.analysis._jumps import jumps
from zoo.analysis._newey_west import standard_error
from zoo.analysis._parameters import daily_percent, derived
from zoo.analysis._paths import residuals, volatility
from zoo.analysis._quotes import bucket_fit, pricing_errors, smile_slopes
from zoo.analysis._realised import mincer_zarnowitz
from zoo.analysis._smiles import Date, ErrorDraws, fitted_quotes, smile, term_structure, vol_draws
from zoo.analysis.papers import (
    implied_stock,
    leverage_effects,
    modified_black_scholes,
    modified_black_scholes_errors,
    return_moments,
    two_step,
)

__all__ = [
    "bucket_fit",
    "coverage",
    "daily_percent",
    "derived",
    "geweke",
    "implied_stock",
    "jumps",
    "leverage_effects",
    "mincer_zarnowitz",
    "modified_black_scholes",
    "modified_black_scholes_errors",
    "pricing_errors",
    "residuals",
    "return_moments",
    "smile",
    "smile_slopes",
    "term_structure",
    "two_step",
    "volatility",
]
