"""Tables computed from a fit, or from quotes alone."""

from zoo.analysis._modified import (
    implied_stock,
    leverage_effects,
    modified_black_scholes,
    modified_black_scholes_errors,
)
from zoo.analysis._posterior import daily_percent, derived, geweke, jumps, residuals, volatility
from zoo.analysis._returns import mincer_zarnowitz, return_moments
from zoo.analysis._smiles import (
    Date,
    bucket_fit,
    fitted_quotes,
    pricing_errors,
    smile,
    smile_slopes,
    term_structure,
    vol_draws,
)
from zoo.analysis._statistics import (
    COVERAGE_LEVELS,
    band,
    column_blocks,
    coverage,
    prediction_errors,
    standard_error,
)
from zoo.analysis._two_step import two_step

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
