"""All that leans on the internals of PyMC, PyTensor, numba and nutpie."""

from zoo.backend._compiling import GRAPHS, FlatFunction, Graph, code_hash, lengths_of, merged
from zoo.backend._evaluate import Tensor, batched, flatten, interpreted, unflatten
from zoo.backend._graphs import (
    add_dimension,
    at_start,
    depends_on,
    frozen,
    inputs_beside,
    log_terms,
    require_gradient,
    rough_gradient,
    sources_of,
    stripped,
    substitute,
    unbroadcast,
    why_no_gradient,
)
from zoo.backend._internals import (
    INDEXING,
    BlockedStep,
    Elemwise,
    PositiveContinuous,
    Second,
    Shape,
    change_dist_size,
    compile_graph,
    coords_and_dims_for_inferencedata,
    find_constants,
    find_observations,
    find_rng_nodes,
    keep_thread_state,
    log_densities,
    make_initial_point_fn,
    nutpie_target,
    reseed_rngs,
    support_point,
)
from zoo.backend._pickling import carry_densities, dumps
from zoo.backend._settings import own_settings
from zoo.backend._transforms import (
    FittedTransform,
    FittedTransformRV,
    snapshot_of,
    to_values,
    transformed,
)
