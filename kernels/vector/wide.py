"""Lanes that fill this processor's registers, for sums whose length is ours to choose.

The other kernels keep one width everywhere, since their meshes and seeded draws depend on it.
"""

import numpy as np
from numba.core import config
from numba.core.codegen import get_host_cpu_features

from custom_ops.kernels.compiling import helper
from custom_ops.kernels.vector.lanes import constructors

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

WIDTH = 8 if "+avx512f" in _FEATURES else 4
lane_numbers, pair, load = constructors(WIDTH)


@helper
def aligned(size: int) -> np.ndarray:
    """An empty buffer in which no lanes straddle two of the cache's lines."""
    room = np.empty(size + WIDTH)
    start = -np.int64(room.ctypes.data // 8) % WIDTH
    return room[start : start + size]
