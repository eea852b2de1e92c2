"""Correlated errors in a panel with gaps.

A *row* is a set of errors from different buckets, which are jointly normal with the matching part
of one correlation matrix. `layout` is (3, n): a permutation that puts each row's errors together,
and in that order each error's row and bucket.
"""

from math import log, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import inlined, kernel

type Floats = NDArray[np.float64]
type Integers = NDArray[np.int64]


@inlined
def _factor_row(factor: Floats, correlation: Floats, layout: Integers, start: int) -> int:
    """Fill in the Cholesky factor of the row that begins at `start`, and return its length."""
    size = 0
    while start + size < layout.shape[1] and layout[1, start + size] == layout[1, start]:
        for j in range(size + 1):
            rest = correlation[layout[2, start + size], layout[2, start + j]]
            for m in range(j):
                rest -= factor[size, m] * factor[j, m]
            factor[size, j] = (
                rest / factor[j, j] if j < size else sqrt(rest) if rest > 0 else np.nan
            )
        size += 1
    return size


@inlined
def _end_of_like_rows(layout: Integers, start: int, size: int) -> int:
    """That of the row at `start` and of those next to it that have the same buckets."""
    stop, count = start + size, layout.shape[1]
    while stop + size <= count:
        row = layout[1, stop]
        for i in range(size):
            if layout[1, stop + i] != row or layout[2, stop + i] != layout[2, start + i]:
                return stop
        if stop + size < count and layout[1, stop + size] == row:
            break
        stop += size
    return stop


@kernel
def decorrelate(
    given: Floats, correlation: Floats, layout: Integers, inverse: bool
) -> tuple[Floats, Floats]:
    """Map errors to independent shocks, or back if `inverse`.

    Also returns the log standard deviation of each error, given those before it in its row.
    """
    out, log_sd, factor = np.empty_like(given), np.empty_like(given), np.empty_like(correlation)
    shocks, start = given if inverse else out, 0
    while start < len(given):
        size = _factor_row(factor, correlation, layout, start)
        stop = _end_of_like_rows(layout, start, size)
        for i in range(size):
            sd = factor[i, i]
            own_log_sd = log(sd)
            for first in range(start, stop, size):
                mean, at = 0.0, layout[0, first + i]
                for j in range(i):
                    mean += factor[i, j] * shocks[layout[0, first + j]]
                out[at] = mean + sd * given[at] if inverse else (given[at] - mean) / sd
                log_sd[at] = own_log_sd
        start = stop
    return out, log_sd


@kernel
def decorrelate_adjoint(
    shocks: Floats, correlation: Floats, layout: Integers, shocks_bar: Floats, log_sd_bar: Floats
) -> tuple[Floats, Floats]:
    """Pull cotangents of `decorrelate`'s results back to the errors and the correlation matrix."""
    errors_bar, correlation_bar = shocks_bar.copy(), np.zeros_like(correlation)
    factor, bar = np.empty_like(correlation), np.empty_like(correlation)
    start = 0
    while start < len(shocks):
        size = _factor_row(factor, correlation, layout, start)
        stop = _end_of_like_rows(layout, start, size)
        for i in range(size - 1, -1, -1):
            bar[i, : i + 1] = 0.0
            for first in range(start, stop, size):
                at = layout[0, first + i]
                errors_bar[at] = own_bar = errors_bar[at] / factor[i, i]
                for j in range(i):
                    earlier = layout[0, first + j]
                    bar[i, j] -= own_bar * shocks[earlier]
                    errors_bar[earlier] -= own_bar * factor[i, j]
                bar[i, i] += log_sd_bar[at] / factor[i, i] - own_bar * shocks[at]
        for i in range(size - 1, -1, -1):
            for j in range(i, -1, -1):
                rest_bar = bar[i, j] / factor[j, j] * (0.5 if j == i else 1.0)
                if j < i:
                    bar[j, j] -= rest_bar * factor[i, j]
                correlation_bar[layout[2, start + i], layout[2, start + j]] += rest_bar
                for m in range(j):
                    bar[i, m] -= rest_bar * factor[j, m]
                    bar[j, m] -= rest_bar * factor[i, m]
        start = stop
    return errors_bar, correlation_bar


@kernel
def accumulate(innovations: Floats, carry: Floats, previous: Integers) -> Floats:
    """``x[i] = carry[i] x[previous[i]] + innovations[i]``, where previous[i] <= i."""
    x = innovations.copy()
    for i in range(len(x)):
        x[i] += carry[i] * x[previous[i]]
    return x
