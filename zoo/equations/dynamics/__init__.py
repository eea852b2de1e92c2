"""Laws of the variance, and the jumps that may go with them."""

from zoo.equations._priors import DAYS
from zoo.equations.dynamics._dynamics import (
    EQUITY_PREMIUM,
    LAM_RHO,
    LAM_SIGMA,
    MU,
    RHO,
    Contracts,
    Dynamics,
    Unrecorded,
    dynamics_from_record,
    elasticity,
    faded_time,
    fixed_contracts,
    log_moments,
    pricing_order,
)
from zoo.equations.dynamics._factors import FactorSum, OneFactor
from zoo.equations.dynamics._jumps import (
    CONSTANT_RATE,
    JUMP_PARAMETERS,
    JUMP_SIZES,
    LAM_INTENSITY,
    VARIANCE_JUMP_PARAMETERS,
    CoJumps,
    NormalJumps,
)
