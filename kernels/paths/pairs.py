"""Vectors of two numbers and their matrices, as tuples. A matrix lists its first row first."""

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import inlined

type Floats = NDArray[np.float64]
type Pair = tuple[float, float]
type Matrix = tuple[float, float, float, float]


@inlined
def pair_at(table: Floats, row: int, column: int) -> Pair:
    return table[row, column], table[row, column + 1]


@inlined
def matrix_at(table: Floats, row: int, column: int) -> Matrix:
    return pair_at(table, row, column) + pair_at(table, row, column + 2)


@inlined
def add_into(table: Floats, row: int, column: int, values: Pair | Matrix) -> None:
    for i in range(len(values)):
        table[row, column + i] += values[i]


@inlined
def plus(x: Pair, y: Pair, weight: float) -> Pair:
    """x + weight y."""
    return x[0] + weight * y[0], x[1] + weight * y[1]


@inlined
def added(a: Matrix, b: Matrix, weight: float) -> Matrix:
    """a + weight b."""
    return plus(a[:2], b[:2], weight) + plus(a[2:], b[2:], weight)


@inlined
def dot(x: Pair, y: Pair) -> float:
    return x[0] * y[0] + x[1] * y[1]


@inlined
def applied(a: Matrix, x: Pair) -> Pair:
    return dot(a[:2], x), dot(a[2:], x)


@inlined
def transposed(a: Matrix) -> Matrix:
    return a[0], a[2], a[1], a[3]


@inlined
def symmetric(a: Matrix) -> Matrix:
    across = (a[1] + a[2]) / 2
    return a[0], across, across, a[3]


@inlined
def product(a: Matrix, b: Matrix) -> Matrix:
    columns = transposed(b)
    return applied(columns, a[:2]) + applied(columns, a[2:])


@inlined
def outer(x: Pair, y: Pair, weight: float) -> Matrix:
    """weight x y'."""
    first, second = weight * x[0], weight * x[1]
    return first * y[0], first * y[1], second * y[0], second * y[1]


@inlined
def inverted(a: Matrix) -> Matrix:
    scale = 1 / (a[0] * a[3] - a[1] * a[2])
    return scale * a[3], -scale * a[1], -scale * a[2], scale * a[0]
