"""How a model is sampled: coordinates, the smoother and the Laplace approximation.

Nothing here changes a posterior. The `stand_in` prices could, so every fit checks them.
"""

from zoo.transport._coordinates import (
    Coordinate,
    Hint,
    Hints,
    co_jump_hints,
    hints_for_power,
    hints_of_jumps,
    jump_hints,
    log_linear_hints,
    pair_hints,
    square_root_hints,
    with_extras,
)
from zoo.transport._linearise import (
    Functions,
    Wanted,
    interpret,
    rough_factors,
    rough_path,
)
from zoo.transport._open_smoother import Cut, OpenSmoother
from zoo.transport._preparation import (
    Preparation,
    fitted_transforms,
    preparations_of,
    shared_of,
    transport_of,
)
from zoo.transport._ridges import find_shifts
from zoo.transport._smoother import BaseSmoother, JumpSmoother, PairSmoother, Smoother
from zoo.transport._straightening import Straightening, slopes_on
from zoo.transport._surrogate import (
    DEGREES,
    Priced,
    Regression,
    is_exact,
    table_of,
    with_surrogates,
)
from zoo.transport._whitening import CovarianceCoordinate, Whitening
