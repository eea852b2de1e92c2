"""A polynomial for each quote, in its variance and a few figures of the law: a surrogate price.

With ``z = projection @ (features - centre)`` followed by a 1, a term is ``z[a] z[b] z[c]``. The
terms are mixed into a few *shapes* that all quotes share. With a quote's own standardised variance
u, its value is the sum over the shapes of

    loading * shape * u^power.

With two factors, u is the first. A shape then also has a power of w, which is what u leaves
unexplained of the second, standardised too. Variances are passed as (factor, quote).

Far from its draws a polynomial can make a false mode. So towards a *reach* in z the `exact` values
take over. They do so smoothly, since at a jump in the density NUTS shrinks its step to zero.

One `table` serves all the pricers of a model. It starts with the position of each one's part, and
`packed` gives a part's layout. Under an empty table the exact values pass through.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.vector.lanes import Lanes, store, total
from custom_ops.kernels.vector.wide import WIDTH, load, pair

type Floats = NDArray[np.float64]

POWERS, SECOND_POWERS = 5, 3
"""Of u and of w, from 0. The number of a *monomial* is ``power of w * POWERS + power of u``."""
MONOMIALS = POWERS * SECOND_POWERS
_SLOT = 2 * WIDTH
_REACH, _ENDS = 3, 4  # places in a part's head. It ends with the last shape of each monomial
_SHELL = 0.3  # the last share of the squared reach, over which the exact values take over
_HEAD = _ENDS + MONOMIALS


def packed(
    centre: Floats,
    projection: Floats,
    reach: float,
    terms: NDArray[np.int64],
    mixing: Floats,
    levels: Floats,
    loadings: Sequence[Floats],
) -> Floats:
    """One pricer's part of a table.

    `terms` has a row of a, b and c for each, and `mixing` one of weights. `levels` has a
    column for each quote, with the centre of its variance and one over the spread. A second factor
    adds the same two for w, and the multiple of u that is then taken off. `loadings` has an array
    for each monomial, with the same columns and a row for each of that monomial's shapes.
    """
    ends = np.cumsum([*map(len, loadings), *[0] * (MONOMIALS - len(loadings))])
    rows = np.pad(np.vstack([levels, *loadings]), [(0, 0), (0, -levels.shape[1] % _SLOT)])
    blocks = rows.reshape(len(rows), -1, _SLOT).swapaxes(0, 1)
    head = [len(projection), levels.shape[1], len(terms), reach, *ends]
    return np.concatenate([np.ravel(x) for x in (head, centre, projection, terms, mixing, blocks)])


@helper
def _sections(part: Floats, width: int) -> tuple[Floats, Floats, Floats]:
    """The terms, the mixing and the blocks of quotes, for features of this width."""
    size, count = int(part[0]), int(part[2])
    terms = _HEAD + (size + 1) * width
    mixing = terms + 3 * count
    blocks = mixing + int(part[_HEAD - 1]) * count
    return part[terms:mixing], part[mixing:blocks], part[blocks:]


@helper
def _place(features: Floats, part: Floats) -> tuple[Floats, float, float]:
    """z, the exact values' share there, and the slope of that in the square of z."""
    size, width = int(part[0]), len(features)
    z, square = np.empty(size + 1), 0.0
    z[size] = 1.0
    for i in range(size):
        z[i] = 0.0
        for j in range(width):
            z[i] += part[_HEAD + (i + 1) * width + j] * (features[j] - part[_HEAD + j])
        square += z[i] * z[i]
    thickness = _SHELL * part[_REACH] * part[_REACH]
    depth = square / thickness + 1 - 1 / _SHELL if size else 0.0
    if depth <= 0:
        return z, 0.0, 0.0
    if depth < 1:
        return z, depth * depth * (3 - 2 * depth), 6 * depth * (1 - depth) / thickness
    return z, 1.0, 0.0


@helper
def _shapes(z: Floats, terms: Floats, mixing: Floats) -> Floats:
    products = np.empty(len(terms) // 3)
    for t in range(len(products)):
        products[t] = z[int(terms[3 * t])] * z[int(terms[3 * t + 1])] * z[int(terms[3 * t + 2])]
    shapes = np.zeros(len(mixing) // len(products))
    for t, product in enumerate(products):
        for s in range(len(shapes)):
            shapes[s] += mixing[t * len(shapes) + s] * product
    return shapes


@inlined
def _first(part: Floats, monomial: int) -> int:
    """Of this monomial's shapes."""
    return int(part[_ENDS + monomial - 1]) if monomial else 0


@helper
def _padded(x: Floats) -> Floats:
    """The rows end to end, each filled up to whole slots."""
    rows, size = x.shape
    stride = size + -size % _SLOT
    out = np.zeros(rows * stride)
    for row in range(rows):
        for i in range(size):
            out[row * stride + i] = x[row, i]
    return out


@inlined
def _times(a: Lanes, b: Lanes) -> Lanes:
    """A slot holds two sets of real lanes, and these multiply one by one."""
    return pair(a.real * b.real, a.imag * b.imag)


@inlined
def _sizes(v: Floats) -> tuple[int, int, int]:
    """The number of blocks of quotes, of a block's rows of levels, and of powers of w."""
    count = -(-v.shape[1] // _SLOT)
    return (count, 2, 1) if len(v) == 1 else (count, 5, SECOND_POWERS)


@inlined
def _standardised(variances: Floats, block: int, blocks: Floats, row: int) -> Lanes:
    return _times(load(variances, block) - load(blocks, row), load(blocks, row + 1))


@inlined
def _second(variances: Floats, block: int, blocks: Floats, row: int, u: Lanes) -> Lanes:
    return _standardised(variances, block, blocks, row + 2) - _times(u, load(blocks, row + 4))


@kernel
def exact_share(features: Floats, table: Floats, number: int) -> Floats:
    """The exact values' share for the table's pricer of this number, as an array of one."""
    share = np.empty(1)
    share[0] = _place(features, table[int(table[number]) :])[1] if len(table) else 1.0
    return share


@kernel
def stand_in(
    exact: Floats, v: Floats, features: Floats, table: Floats, number: int
) -> tuple[Floats, Floats, Floats]:
    """The values, their slopes in v, and how far the exact ones are above the polynomials.

    Where the exact values have no share, they may be left out.
    """
    size = v.shape[1]
    if not len(table):
        return exact, np.zeros(v.shape), np.zeros(size)
    part = table[int(table[number]) :]
    if size != part[1]:
        raise ValueError("The surrogate prices are those of other quotes")
    z, share, _ = _place(features, part)
    if share == 1:
        return exact, np.zeros(v.shape), np.zeros(size)
    terms, mixing, blocks = _sections(part, len(features))
    values, slopes = _polynomials(v, _shapes(z, terms, mixing), blocks, part)
    gaps = np.zeros(len(exact))
    for i in range(len(exact)):
        gaps[i] = exact[i] - values[i]
        values[i] += share * gaps[i]
    of_v = np.empty(v.shape)
    for factor in range(len(v)):
        for i in range(size):
            of_v[factor, i] = (1 - share) * slopes[factor * len(values) + i]
    return values[:size], of_v, gaps


@helper
def _polynomials(v: Floats, shapes: Floats, blocks: Floats, part: Floats) -> tuple[Floats, Floats]:
    """Their values and their slopes in v, both as `_padded` would give them."""
    (count, levels, second_powers), variances = _sizes(v), _padded(v)
    values, slopes, zero = np.empty(count * _SLOT), np.empty(len(variances)), pair(0.0, 0.0)
    for block in range(count):
        row = block * (len(shapes) + levels)
        u = _standardised(variances, block, blocks, row)
        w = _second(variances, count + block, blocks, row, u) if len(v) > 1 else zero
        whole = in_u = in_w = zero
        for first in range(POWERS * (second_powers - 1), -1, -POWERS):
            value = slope = zero
            for monomial in range(first + POWERS - 1, first - 1, -1):
                slope, value = _times(slope, u) + value, _times(value, u)
                for s in range(_first(part, monomial), _first(part, monomial + 1)):
                    value += shapes[s] * load(blocks, row + levels + s)
            in_w = _times(in_w, w) + whole
            in_u = _times(in_u, w) + slope
            whole = _times(whole, w) + value
        if len(v) > 1:
            store(slopes, count + block, _times(in_w, load(blocks, row + 3)))
            in_u -= _times(in_w, load(blocks, row + 4))
        store(values, block, whole)
        store(slopes, block, _times(in_u, load(blocks, row + 1)))
    return values, slopes


@helper
def _polynomials_adjoint(
    values_bar: Floats, v: Floats, z: Floats, part: Floats, width: int
) -> Floats:
    """Pull a cotangent of the polynomials back to z."""
    terms, mixing, blocks = _sections(part, width)
    count, (block_count, levels, second_powers) = int(part[_HEAD - 1]), _sizes(v)
    variances, bar = _padded(v), _padded(values_bar.reshape((1, len(values_bar))))
    sums = np.zeros(count * _SLOT)
    for block in range(block_count):
        row = block * (count + levels)
        u = _standardised(variances, block, blocks, row)
        w = _second(variances, block_count + block, blocks, row, u) if len(v) > 1 else u
        with_w = load(bar, block)
        for first in range(0, POWERS * second_powers, POWERS):
            weight = with_w
            for monomial in range(first, first + POWERS):
                for s in range(_first(part, monomial), _first(part, monomial + 1)):
                    store(sums, s, load(sums, s) + _times(weight, load(blocks, row + levels + s)))
                weight = _times(weight, u)
            with_w = _times(with_w, w)

    z_bar, shapes_bar = np.zeros(len(z)), np.empty(count)
    for s in range(count):
        shapes_bar[s] = total(load(sums, s).real + load(sums, s).imag)
    for t in range(len(terms) // 3):
        term_bar = 0.0
        for s in range(count):
            term_bar += shapes_bar[s] * mixing[t * count + s]
        a, b, c = int(terms[3 * t]), int(terms[3 * t + 1]), int(terms[3 * t + 2])
        z_bar[a] += term_bar * z[b] * z[c]
        z_bar[b] += term_bar * z[a] * z[c]
        z_bar[c] += term_bar * z[a] * z[b]
    return z_bar


@kernel
def surrogate_adjoint(
    values_bar: Floats, gaps: Floats, v: Floats, features: Floats, table: Floats, number: int
) -> tuple[Floats, Floats]:
    """Pull a cotangent of the values back to the exact ones and to the features."""
    features_bar = np.zeros(len(features))
    if not len(table):
        return values_bar, features_bar
    part = table[int(table[number]) :]
    z, share, share_slope = _place(features, part)
    if share == 1:
        return values_bar, features_bar
    exact_bar, square_bar = np.empty(len(gaps)), 0.0
    for i in range(len(gaps)):
        exact_bar[i] = share * values_bar[i]
        square_bar += share_slope * gaps[i] * values_bar[i]
    z_bar = _polynomials_adjoint(values_bar, v, z, part, len(features))
    for i in range(len(z) - 1):
        whole = (1 - share) * z_bar[i] + 2 * z[i] * square_bar
        for j in range(len(features)):
            features_bar[j] += whole * part[_HEAD + (i + 1) * len(features) + j]
    return exact_bar, features_bar
