"""A polynomial for each quote, in its variance and a few figures of the law: a stand-in price.

With ``z = projection @ (features - centre)`` followed by a 1, and a quote's own standardised
variance u, its value is the sum over the terms of

    coefficient * z[a] z[b] z[c] * u^power.

One `table` serves all the pricers of a model. It starts with the position of each one's part, and
`packed` gives a part's layout. Under an empty table the pricers' `exact` values pass through.
"""

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.vector.lanes import Lanes, store, total
from custom_ops.kernels.vector.wide import WIDTH, load, pair

type Floats = NDArray[np.float64]

POWERS = 4
"""Of u, from 0."""
_SLOT = 2 * WIDTH
_HEAD = 2 + POWERS


def packed(
    centre: Floats, projection: Floats, terms: NDArray[np.int64], levels: Floats, weights: Floats
) -> Floats:
    """One pricer's part of a table.

    `terms` has a row of power, a, b and c for each, sorted by power. `levels` has a column for each
    quote, with the centre of its variance and one over the spread. `weights` has the same columns,
    and a row of coefficients for each term.
    """
    ends = np.searchsorted(terms[:, 0], np.arange(POWERS), side="right")
    rows = np.pad(np.vstack([levels, weights]), [(0, 0), (0, -levels.shape[1] % _SLOT)])
    blocks = rows.reshape(len(rows), -1, _SLOT).swapaxes(0, 1)
    head = [len(projection), levels.shape[1], *ends]
    return np.concatenate([head, centre, projection.ravel(), terms[:, 1:].ravel(), blocks.ravel()])


@helper
def _monomials(features: Floats, part: Floats) -> tuple[Floats, Floats, Floats]:
    """z, each term's product of it, and the blocks of quotes."""
    size, count, width = int(part[0]), int(part[_HEAD - 1]), len(features)
    z, products = np.empty(size + 1), np.empty(count)
    z[size] = 1.0
    for i in range(size):
        z[i] = 0.0
        for j in range(width):
            z[i] += part[_HEAD + (i + 1) * width + j] * (features[j] - part[_HEAD + j])
    factors = part[_HEAD + (size + 1) * width :]
    for t in range(count):
        products[t] = (
            z[int(factors[3 * t])] * z[int(factors[3 * t + 1])] * z[int(factors[3 * t + 2])]
        )
    return z, products, factors[3 * count :]


@helper
def _padded(x: Floats) -> Floats:
    out = np.zeros(len(x) + -len(x) % _SLOT)
    for i in range(len(x)):
        out[i] = x[i]
    return out


@inlined
def _times(a: Lanes, b: Lanes) -> Lanes:
    """A slot holds two sets of real lanes, and these multiply one by one."""
    return pair(a.real * b.real, a.imag * b.imag)


@kernel
def stand_in(
    exact: Floats, v: Floats, features: Floats, table: Floats, number: int
) -> tuple[Floats, Floats]:
    """The values of the table's pricer of this number, and their slopes in v."""
    if not len(table):
        return exact, np.zeros(len(v))
    part = table[int(table[number]) :]
    if len(v) != part[1]:
        raise ValueError("The stand-in prices are those of other quotes")
    _, products, blocks = _monomials(features, part)
    variance = _padded(v)
    values, slopes = np.empty(len(variance)), np.empty(len(variance))
    for block in range(len(variance) // _SLOT):
        row = block * (len(products) + 2)
        scale = load(blocks, row + 1)
        u = _times(load(variance, block) - load(blocks, row), scale)
        value = slope = pair(0.0, 0.0)
        for power in range(POWERS - 1, -1, -1):
            slope, value = _times(slope, u) + value, _times(value, u)
            for t in range(int(part[1 + power]) if power else 0, int(part[2 + power])):
                value += products[t] * load(blocks, row + 2 + t)
        store(values, block, value)
        store(slopes, block, _times(slope, scale))
    return values[: len(v)], slopes[: len(v)]


@kernel
def stand_in_adjoint(
    values_bar: Floats, v: Floats, features: Floats, table: Floats, number: int
) -> Floats:
    """Pull a cotangent of the values back to the features."""
    features_bar = np.zeros(len(features))
    if not len(table):
        return features_bar
    part = table[int(table[number]) :]
    z, products, blocks = _monomials(features, part)
    variance, bar, sums = _padded(v), _padded(values_bar), np.zeros(len(products) * _SLOT)
    for block in range(len(variance) // _SLOT):
        row = block * (len(products) + 2)
        u = _times(load(variance, block) - load(blocks, row), load(blocks, row + 1))
        weight = load(bar, block)
        for power in range(POWERS):
            for t in range(int(part[1 + power]) if power else 0, int(part[2 + power])):
                store(sums, t, load(sums, t) + _times(weight, load(blocks, row + 2 + t)))
            weight = _times(weight, u)

    z_bar, factors = np.zeros(len(z)), part[_HEAD + len(z) * len(features) :]
    for t in range(len(products)):
        a, b, c = int(factors[3 * t]), int(factors[3 * t + 1]), int(factors[3 * t + 2])
        product_bar = total(load(sums, t).real + load(sums, t).imag)
        z_bar[a] += product_bar * z[b] * z[c]
        z_bar[b] += product_bar * z[a] * z[c]
        z_bar[c] += product_bar * z[a] * z[b]
    for i in range(len(z) - 1):
        for j in range(len(features)):
            features_bar[j] += z_bar[i] * part[_HEAD + (i + 1) * len(features) + j]
    return features_bar
