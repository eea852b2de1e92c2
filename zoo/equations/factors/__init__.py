"""Laws of the variance, and the jumps that may go with them."""

from zoo.equations._values import DAYS
from zoo.equations.factors._extras import EQUITY_PREMIUM, LAM_RHO, LAM_SIGMA
from zoo.equations.factors._jumps import (
    CONSTANT_RATE,
    JUMP_PARAMETERS,
    JUMP_SIZES,
    LAM_INTENSITY,
    VARIANCE_JUMP_PARAMETERS,
    CoJumps,
    NormalJumps,
)
from zoo.equations.factors._law import (
    MU,
    RHO,
    Contracts,
    Law,
    Unrecorded,
    fixed_contracts,
    law_from_record,
    pricing_order,
)
from zoo.equations.factors._moments import elasticity, faded_time, log_moments
from zoo.equations.factors._one_factor import OneFactor
from zoo.equations.factors._pair import FactorPair
