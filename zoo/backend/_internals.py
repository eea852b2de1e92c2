"""The names that PyMC and PyTensor do not promise to keep. The rest of svzoo takes them from here.

None has a public route, so `pyproject.toml` caps both packages.
"""

from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.distribution import _support_point as support_points
from pymc.distributions.shape_utils import _change_dist_size as size_changes
from pymc.distributions.shape_utils import change_dist_size
from pymc.initial_point import make_initial_point_expression, make_initial_point_fn
from pymc.logprob.abstract import _logcdf as log_cdfs
from pymc.logprob.abstract import _logprob as log_densities
from pymc.logprob.transforms import Transform
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pymc.step_methods.compound import BlockedStep
from pytensor.compile.ops import FromFunctionOp
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Cast, Identity, Second
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

INDEXING = (Subtensor, AdvancedSubtensor)
KEEPING_VALUES = (Alloc, CheckAndRaise, SpecifyShape)
