"""What a model says: its priors, factors, jumps, steps, observations and errors."""

from zoo.equations._checks import (
    DRAWS,
    LEAST_VALUES,
    Check,
    Draw,
    Findings,
    Posterior,
    autocorrelation,
    even_ranks,
    judged,
    normal_replicates,
    tails,
)
from zoo.equations._covariance import (
    PARTS,
    InverseWishart,
    inverse_of_root,
    joint_priors,
    log_volume,
    matrix_of,
    parts_of_root,
    vine_root,
    warn_of_large_parts,
)
from zoo.equations._formulas import (
    Formula,
    at_variances,
    call_on_symbols,
    evaluate,
    names_in,
    trace,
    write_formula,
)
from zoo.equations._priors import (
    CORRELATION,
    FREE,
    POSITIVE,
    REAL,
    Interval,
    Limit,
    Parameter,
    PlainPrior,
    Prior,
    PriorLike,
    ProductPrior,
    Values,
    choose_priors,
    constants,
    plain_prior,
    prior_draws,
    typical_value,
)
