"""The order in which the pricers share most work."""

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import kernel


@kernel
def grouping(key: NDArray[np.float64], v: NDArray[np.float64]) -> NDArray[np.int64]:
    """The permutation that sorts by the key, and then by v."""
    if len(key) != len(v):
        raise ValueError(
            "A pricer's arguments have lengths that do not broadcast. Is v given for each date, "
            "and not for each quote?"
        )
    by_v = np.argsort(v, kind="mergesort")
    return by_v[np.argsort(key[by_v], kind="mergesort")]
