"""The papers' studies that need no posterior."""

from zoo.analysis.papers._leverage import leverage_effects
from zoo.analysis.papers._modified import (
    implied_stock,
    modified_black_scholes,
    modified_black_scholes_errors,
)
from zoo.analysis.papers._moments import return_moments
from zoo.analysis.papers._two_step import two_step
