"""How a model is sampled: coordinates, the smoother and the Laplace approximation.

Nothing here changes a posterior. The surrogate prices could, so every fit checks them.
"""

from zoo.transport._coordinates import (
    Coordinate,
    Geometry,
    Reparameterisation,
)
from zoo.transport._identified import Transport, shifts_of
from zoo.transport._laplace import Rival
from zoo.transport._linearise import (
    Functions,
    Wanted,
    interpret,
    rough_path,
)
from zoo.transport._preparation import (
    Preparation,
    fitted_transforms,
    preparations_of,
    shared_of,
    transport_of,
)
from zoo.transport._pseudo_observations import Cut
from zoo.transport._smoother import BaseSmoother
from zoo.transport._smoother_kinds import Smoother, smoother_for
from zoo.transport._straightening import Straightening, slopes_on
from zoo.transport._surrogate import (
    DEGREES,
    Priced,
    Regression,
    features_of,
    is_exact,
    table_of,
    with_surrogates,
)
from zoo.transport._whitening import CovarianceCoordinate, Whitening
