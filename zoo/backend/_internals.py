"""The names that PyMC, PyTensor and nutpie do not promise to keep."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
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
from pytensor.compile.ops import FromFunctionOp, ViewOp
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Cast, Identity, Second
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

# The names that PyMC and PyTensor do not promise to keep. The rest of svzoo takes them from here.
#
# None has a public route, so `pyproject.toml` caps both packages.


INDEXING = (Subtensor, AdvancedSubtensor)
KEEPING_VALUES = (Alloc, CheckAndRaise, SpecifyShape, ViewOp)


# nutpie on a plain function, by a route that it does not promise to keep.


def nutpie_target(
    size: int,
    density: Callable[..., Any],
    listener: Callable[[], Callable[..., Any]],
    start: Callable[..., np.ndarray],
) -> Any:
    """What `nutpie.sample` takes. Each chain tells a `listener` its draws, and keeps "point"."""
    import nutpie  # with ArviZ and matplotlib, which reading a fit does not need

    def expander(*_: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        listen = listener()

        def expand(point: np.ndarray) -> dict[str, np.ndarray]:
            listen(point)
            return {"point": np.array(point)}

        return expand

    return nutpie.compiled_pyfunc.from_pyfunc(
        size,
        make_logp_fn=lambda: density,
        make_expand_fn=expander,
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["point"],
        make_initial_point_fn=start,
    )


def keep_thread_state() -> None:
    """Call this once on each of nutpie's threads.

    Python sets such a thread up anew for each call, which is slow and forgets its locals, unless
    one claim on its state is left standing.
    """
    ctypes.pythonapi.PyGILState_Ensure()
