"""The order in which the pricers share most work, and its runs of quotes that are alike."""

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import borrowing, kernel

type Floats = NDArray[np.float64]
type Indices = NDArray[np.int64]


@kernel
def grouping(key: Floats, v: Floats) -> Indices:
    """The permutation that sorts by the key, and then by v."""
    if len(key) != len(v):
        raise ValueError(
            "A pricer's arguments have lengths that do not broadcast. Is v given for each date, "
            "and not for each quote?"
        )
    by_v = np.argsort(v, kind="mergesort")
    return by_v[np.argsort(key[by_v], kind="mergesort")]


@borrowing
def rows_match(matrix: Floats, i: int, j: int) -> bool:
    match = True
    for column in range(matrix.shape[1]):
        match &= matrix[i, column] == matrix[j, column]
    return match


@borrowing
def run_end(maturity: Floats, parameters: Floats, order: Indices, start: int) -> int:
    """Where in `order` the run of one maturity and row of parameters that begins at `start` ends.

    The parameters have one row for all quotes, or a row for each.
    """
    for stop in range(start + 1, len(order)):
        i, j = order[start], order[stop]
        if maturity[i] != maturity[j] or (len(parameters) > 1 and not rows_match(parameters, i, j)):
            return stop
    return len(order)
