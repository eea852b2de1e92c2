"""How a model is sampled: coordinates, the smoother and the pilot fit.

Nothing here changes a posterior. The `stand_in` prices could, so every fit checks them.
"""

from zoo.geometry._coordinates import Coordinate
from zoo.geometry._covariance import CovarianceCoordinate
from zoo.geometry._hints import (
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
from zoo.geometry._jump_smoother import JumpSmoother
from zoo.geometry._open_smoother import Cut, OpenSmoother
from zoo.geometry._pair_smoother import PairSmoother
from zoo.geometry._ridges import find_shifts
from zoo.geometry._smoother import BaseSmoother, Smoother
from zoo.geometry._straightening import Straightening, slopes_on
from zoo.geometry._whitening import Whitening
