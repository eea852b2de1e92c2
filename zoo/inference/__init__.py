"""Fitting, checking, saving and loading."""

from zoo.inference._attach import attach, bridge_of
from zoo.inference._diagnose import Diagnosis, FitWarning, diagnose
from zoo.inference._fit import DEFAULTS, checked_settings, fit, verdict
from zoo.inference._memory import check_memory
from zoo.inference._record import Fit, one_by_one
from zoo.inference._salvage import salvaging
from zoo.inference._sampling import sample, sampling_loop
from zoo.inference._storage import load, save
from zoo.inference._summary import element_names, parameter_draws, parameters, summary
from zoo.inference.fitted import (
    Draw,
    FittedErrors,
    FittedSurface,
    draw_function,
    draws_function,
    implied_vols,
    mean_prices,
    model_prices,
    price_function,
    require_reach,
    with_vega_errors,
)
