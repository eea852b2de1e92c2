"""Option values and expected variance under any one-factor law, from `transform_pde`.

Lewis's integral (see `lewis`) is summed at u = sinh(s) / 2 for evenly spaced s, so that a few
dozen nodes serve maturities from days to years. Far out those nodes are too sparse for the
oscillation e^(-iuk), which a window in uk therefore fades out. That amounts to smoothing the price
over a range of strikes well short of the money, where it is smooth already.

Arguments shared by the kernels:

k, maturity, v, order
    Of each quote, as for `affine_values`, with one factor.
coefficients : (3 or 6, nodes)
    The risk-neutral drift, cross and spread of `transform_pde` on the grid. Three more rows add
    jumps in the log price: their rate, mean and standard deviation.
mesh
    One vector: the shift, the spacing of s, the number of blocks of WIDTH nodes, the length of
    the grid, the grid of variances, and the times from zero.
average : bool
    Give the expected average variance to each maturity instead of option values. As in the VIX,
    each jump adds 2 (e^jump - 1 - jump) to it.
"""

from math import cosh, exp, factorial, log, pi, sinh

import numpy as np

from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.grouping import Floats, Indices
from custom_ops.kernels.pde.transform_pde import (
    SLOT,
    at_the_ends,
    lagrange,
    propagate,
    propagate_adjoint,
    stencils,
)
from custom_ops.kernels.vector.elementary import cexp
from custom_ops.kernels.vector.lanes import WIDTH, Lanes, load, pair, polynomial, store, total

_COS, _SIN = (tuple((-1) ** n / factorial(2 * n + odd) for n in range(5)) for odd in (0, 1))
_POINTS = 6  # of the Lagrange interpolation in log variance and in log maturity
_WINDOW = 3.0  # the turn of e^(-iuk) between two nodes, in radians, at which it has faded to 1/e


@inlined
def _unpack(mesh: Floats, average: bool) -> tuple[float, float, Floats, Floats, Floats]:
    """The shift, the spacing of s, the grid, the times, and each block's (u, weight) as a slot."""
    shift, spacing, blocks, size = mesh[0], mesh[1], 1 if average else int(mesh[2]), int(mesh[3])
    nodes = np.empty((blocks, 2, WIDTH))
    for j in range(blocks * WIDTH):
        s = (j + 0.5) * spacing
        nodes[j // WIDTH, 0, j % WIDTH] = sinh(s) / 2
        nodes[j // WIDTH, 1, j % WIDTH] = spacing * cosh(s) / (2 * pi)
    return shift, spacing, mesh[4 : 4 + size], mesh[4 + size :], nodes.ravel()


@inlined
def _z(nodes: Floats, block: int, average: bool) -> Lanes:
    return pair(0.0, 0.0) if average else pair(0.5, load(nodes, block).real)


@inlined
def _nearest(out: Floats, points: Floats, x: float) -> int:
    """Fill in the weights of the nearest points and their derivatives; return the first's index."""
    first = min(max(int(np.searchsorted(points, x)) - _POINTS // 2, 0), len(points) - _POINTS)
    for j in range(_POINTS):
        out[0, j], out[1, j], _ = lagrange(points, first, first + _POINTS - 1, first + j, x)
    return first


@inlined
def _weight(node: Lanes, k: float, spacing: float) -> Lanes:
    """A node's weight times the windowed e^(-iuk)."""
    phase = node.real * k
    square = phase * phase
    if square[WIDTH - 1] < 0.09:  # over half of all blocks, and there the window is 1
        return node.imag * pair(polynomial(square, _COS), -phase * polynomial(square, _SIN))
    x = square * (spacing / _WINDOW) ** 2
    return node.imag * cexp(pair(-x * x * x, -phase))


@helper
def _sweep(
    k: Floats,
    maturity: Floats,
    v: Floats,
    order: Indices,
    mesh: Floats,
    table: Floats,
    average: bool,
    values_bar: Floats,
    table_bar: Floats,
) -> Floats:
    """Values and their slopes in v; or, given a `table_bar`, add the values' pullback to it."""
    size, reverse = table.shape[2], len(table_bar) > 0
    shift, spacing, grid, times, nodes = _unpack(mesh, average)
    blocks, out = len(table), np.full((2, len(k)), np.nan)
    log_grid, log_times = np.log(grid + shift), np.log(times[1:])
    in_time, in_v = np.empty((2, _POINTS)), np.empty((2, _POINTS))
    # chi at one maturity, then at one maturity and variance with its slope; or their cotangents.
    curve, point = np.empty((blocks, size, SLOT)), np.empty(2 * blocks * SLOT)
    stop = 0
    while stop < len(k):
        tau = maturity[order[stop]]
        if not times[1] <= tau <= times[-1]:
            stop += 1
            continue
        step = 1 + _nearest(in_time, log_times, log(tau))
        curve[:] = 0.0
        if not reverse:
            _blend(curve, table, step, in_time, False)
        while stop < len(k) and maturity[order[stop]] == tau:
            start, variance = stop, v[order[stop]]
            stop += 1
            while stop < len(k) and maturity[order[stop]] == tau and v[order[stop]] == variance:
                stop += 1
            if not 0 <= variance <= grid[-1]:
                continue
            node = _nearest(in_v, log_grid, log(variance + shift))
            for block in range(blocks):
                chi = slope = pair(0.0, 0.0)
                for j in range(0 if reverse else _POINTS):
                    entry = load(curve, block * size + node + j)
                    chi, slope = chi + in_v[0, j] * entry, slope + in_v[1, j] * entry
                store(point, 2 * block, chi)
                store(point, 2 * block + 1, slope * (1 / (variance + shift)))
            for i in order[start:stop]:
                if reverse:
                    _quote_adjoint(point, nodes, k[i], tau, spacing, average, values_bar[i])
                else:
                    out[0, i], out[1, i] = _quote(point, nodes, k[i], tau, spacing, average)
            for block in range(blocks if reverse else 0):
                for j in range(_POINTS):
                    slot = block * size + node + j
                    store(curve, slot, load(curve, slot) + in_v[0, j] * load(point, 2 * block))
        if reverse:
            _blend(curve, table_bar, step, in_time, True)
    return out


@inlined
def _blend(curve: Floats, table: Floats, step: int, weights: Floats, reverse: bool) -> None:
    """Interpolate the table in time into the curve, or scatter the curve back."""
    blocks, steps, size, _ = table.shape
    for block in range(blocks):
        for j in range(_POINTS):
            weight, row = weights[0, j], (block * steps + step + j) * size
            for i in range(size):
                here, there = load(curve, block * size + i), load(table, row + i)
                if reverse:
                    store(table, row + i, there + weight * here)
                else:
                    store(curve, block * size + i, here + weight * there)


@inlined
def _quote(
    point: Floats, nodes: Floats, k: float, tau: float, spacing: float, average: bool
) -> tuple[float, float]:
    if average:
        return 2 * point[0] / tau, 2 * point[SLOT] / tau
    integral = slope = pair(0.0, 0.0)
    for block in range(len(nodes) // SLOT):
        node = load(nodes, block)
        if node.real[0] * abs(k) * spacing > 1.8 * _WINDOW:
            break
        weight = _weight(node, k, spacing)
        integral += weight * (1.0 / (node.real * node.real + 0.25) - load(point, 2 * block))
        slope += weight * load(point, 2 * block + 1)
    root = exp(k / 2)
    return min(1.0, root * root) - root * total(integral.real), root * total(slope.real)


@inlined
def _quote_adjoint(
    point: Floats, nodes: Floats, k: float, tau: float, spacing: float, average: bool, bar: float
) -> None:
    if average:
        point[0] += 2 * bar / tau
        return
    scale = bar * exp(k / 2)
    for block in range(len(nodes) // SLOT):
        node = load(nodes, block)
        if node.real[0] * abs(k) * spacing > 1.8 * _WINDOW:
            break
        store(point, 2 * block, load(point, 2 * block) + scale * _weight(node, k, spacing))


@kernel
def diffusion_values(
    k: Floats,
    maturity: Floats,
    v: Floats,
    order: Indices,
    coefficients: Floats,
    mesh: Floats,
    average: bool,
) -> tuple[Floats, Floats, Floats]:
    """The values, their derivatives in v, and the table of chi for `diffusion_adjoint`.

    A value is that of the out-of-the-money option per unit of discounted forward. It is not
    clipped at zero, and it is NaN where v or the maturity lies off the mesh.
    """
    if not len(k) == len(maturity) == len(v) == len(order) or coefficients.shape[1] != mesh[3]:
        raise ValueError("The diffusion kernel needs one length of quote arrays, and one of grid")
    if len(coefficients) not in (3, 6):
        raise ValueError("The diffusion kernel needs 3 or 6 coefficients")
    if not len(k):
        return k, k.copy(), np.zeros((0, 0, 0, SLOT))
    shift, _, grid, times, nodes = _unpack(mesh, average)
    weights, masked = stencils(grid, shift), coefficients * at_the_ends(coefficients)
    table = np.zeros((len(nodes) // SLOT, len(times), len(grid), SLOT))
    for block in range(len(table)):
        propagate(table[block], _z(nodes, block, average), grid, times, masked, weights)
    out = _sweep(k, maturity, v, order, mesh, table, average, k[:0], table[:0])
    return out[0], out[1], table


@kernel
def diffusion_adjoint(
    k: Floats,
    maturity: Floats,
    v: Floats,
    order: Indices,
    coefficients: Floats,
    mesh: Floats,
    table: Floats,
    values_bar: Floats,
    average: bool,
) -> Floats:
    """Pull a cotangent of the values back to the coefficients."""
    if not len(k):
        return np.zeros_like(coefficients)
    shift, _, grid, times, nodes = _unpack(mesh, average)
    weights, mask = stencils(grid, shift), at_the_ends(coefficients)
    table_bar, masked, out = np.zeros_like(table), coefficients * mask, np.zeros_like(coefficients)
    _sweep(k, maturity, v, order, mesh, table, average, values_bar, table_bar)
    for block in range(len(table)):
        z = _z(nodes, block, average)
        out += propagate_adjoint(table_bar[block], table[block], z, grid, times, masked, weights)
    return out * mask
