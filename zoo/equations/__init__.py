"""What a model says: its priors, factors, jumps, steps, observations and errors."""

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
from zoo.equations._plain_priors import PlainPrior, plain_prior, prior_draws, typical_value
from zoo.equations._priors import (
    FREE,
    Limit,
    Parameter,
    Prior,
    PriorLike,
    ProductPrior,
    choose_priors,
)
from zoo.equations._values import CORRELATION, POSITIVE, REAL, Interval, Values, constants
