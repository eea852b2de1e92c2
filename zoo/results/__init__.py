"""A fit: its record, its storage, its prices, its diagnosis and its checks."""

from zoo.equations import Draw
from zoo.equations.observations import implied_vols
from zoo.results._checks import (
    MAX_PRICER_SHARE,
    MAX_REVERSION,
    added_drift,
    check_adequacy,
    check_assumptions,
)
from zoo.results._dated import BEFORE, Future
from zoo.results._diagnose import (
    MIN_ESS,
    Diagnosis,
    FitWarning,
    diagnose,
    element_names,
    far_from_priors,
    is_parameter,
    parameter_draws,
    parameters,
    prior_distances,
    summary,
)
from zoo.results._prices import (
    mean_prices,
    model_prices,
    price_function,
    require_reach,
)
from zoo.results._record import (
    Fit,
    describe,
    draw_function,
    draws_function,
    given_value,
    one_by_one,
    record_settings,
    salvaging,
    to_dataset,
)
from zoo.results._storage import load, save
