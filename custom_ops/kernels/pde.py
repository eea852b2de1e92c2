"""Prices under any dynamics of one factor, by the PDE of their characteristic function."""

from math import cosh, exp, factorial, log, pi, sinh

import numpy as np

from custom_ops.kernels.affine.riccati import jump_exponent, mean_jump
from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.grouping import Floats, Indices
from custom_ops.kernels.vector.elementary import cexp
from custom_ops.kernels.vector.lanes import WIDTH, Lanes, load, pair, polynomial, store, total

# The characteristic function of the return under any one-factor variance, by finite differences.
#
# With X the log of the price over its forward, phi = E exp(z X) and q = z (1 - z), the function
# chi = (1 - phi) / q of the spot variance v and the maturity tau solves
#
#     d chi / d tau = (drift + z cross) chi_v + spread chi_vv + (1 - q chi) S,    chi(v, 0) = 0,
#
# where cross = rho sqrt(v) diffusion, spread = diffusion^2 / 2 and the source S is v / 2. Jumps in
# the price add -rate J / q to it, with the J of `affine.riccati`. At z = 0 chi is -E X: without
# jumps, half the expected integrated variance. One solve serves every date, strike and maturity.
#
# Derivatives in v are five-point differences in log(v + shift). Each time step applies the (2, 3)
# Pade approximant of the exponential, which is of fifth order and damps stiff modes, as three
# pentadiagonal solves. WIDTH values of z are solved at once. At each end of the grid there is no
# diffusion, and only the drift that points inwards.


SLOT = 2 * WIDTH
RATE, JUMP_MEAN, JUMP_SD = range(3, 6)
"""The rows of the coefficients that a law with jumps has, after drift, cross and spread."""
_DENOMINATOR = np.array([-1 / 60, 3 / 20, -3 / 5, 1])
_ROOTS = np.roots(_DENOMINATOR)
_POLES = tuple(map(complex, _ROOTS))
_RESIDUES = tuple(
    map(
        complex,
        np.polyval([1 / 20, 2 / 5, 1], _ROOTS) / np.polyval(np.polyder(_DENOMINATOR), _ROOTS),
    )
)


@inlined
def lagrange(points: Floats, low: int, high: int, j: int, x: float) -> tuple[float, float, float]:
    """At x, the polynomial that is 1 at point j and 0 at the others from `low` to `high`.

    Returns it with its first two derivatives.
    """
    value, slope, bend, scale = 1.0, 0.0, 0.0, 1.0
    for m in range(low, high + 1):
        if m != j:
            gap = x - points[m]
            value, slope, bend = value * gap, slope * gap + value, bend * gap + 2 * slope
            scale *= points[j] - points[m]
    return value / scale, slope / scale, bend / scale


@helper
def stencils(grid: Floats, shift: float) -> Floats:
    """Weights on nodes i - 2 to i + 2 of the first and second derivative in v, as (2, node, 5)."""
    size, x = len(grid), np.log(grid + shift)
    out = np.zeros((2, size, 5))
    for i in range(size):
        reach = min(2, i, size - 1 - i)
        low, high = (max(i - 2, 0), min(i + 2, size - 1)) if reach == 0 else (i - reach, i + reach)
        for j in range(low, high + 1):
            _, first, second = lagrange(x, low, high, j, x[i])
            out[0, i, j - i + 2] = first / (grid[i] + shift)
            out[1, i, j - i + 2] = (second - first) / (grid[i] + shift) ** 2 if reach else 0.0
    return out


@helper
def at_the_ends(coefficients: Floats) -> Floats:
    """A mask on the coefficients that leaves the variance only an inward drift at the two ends."""
    mask = np.ones_like(coefficients)
    mask[1:RATE, 0] = mask[1:RATE, -1] = 0.0
    mask[0, 0], mask[0, -1] = coefficients[0, 0] > 0, coefficients[0, -1] < 0
    return mask


@helper
def _jump_source(z: Lanes, m: float, s: float) -> tuple[Lanes, Lanes, Lanes]:
    """What jumps at unit rate add to the source, and its derivatives in m and s."""
    if z.real[0] == 0:
        size = mean_jump(m, s)
        return pair(size - m, 0.0), pair(size, 0.0), pair(s * (1 + size), 0.0)
    J, J_m, J_s, _ = jump_exponent(z, m, s)
    factor = 1.0 / (z * (z - 1.0))
    return factor * J, factor * J_m, factor * J_s


@inlined
def _equation(
    z: Lanes, grid: Floats, coefficients: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The five bands of the PDE's right side, and the source over each of the poles in turn."""
    bands, sources = np.empty(5 * len(grid) * SLOT), np.empty(3 * len(grid) * SLOT)
    for i in range(len(grid)):
        source = pair(0.5 * grid[i], 0.0)
        if len(coefficients) > RATE:
            unit = _jump_source(z, coefficients[JUMP_MEAN, i], coefficients[JUMP_SD, i])[0]
            source += coefficients[RATE, i] * unit
        for m in range(3):
            store(sources, m * len(grid) + i, source * (1 / _POLES[m]))
        drift = coefficients[0, i] + z * coefficients[1, i]
        for j in range(5):
            entry = drift * weights[0, i, j] + coefficients[2, i] * weights[1, i, j]
            store(bands, 5 * i + j, entry - z * (1.0 - z) * source if j == 2 else entry)
    return bands, sources


@helper
def _solve(
    work: Floats, bands: Floats, sources: Floats, table: Floats, start: int, step: float, m: int
) -> None:
    """Solve ``(A - pole / step) y = chi / step + S / pole`` for the chi in slots from `start`.

    The pole is the m-th. For node i, `work` gets in slots 6 (i + 2) onwards: the factor L's two
    bands, the reciprocal pivot, the unit factor U's two bands, and y. Two nodes of zeros pad each
    end.
    """
    size, zero, offset = len(sources) // (3 * SLOT), pair(0.0, 0.0), _POLES[m] / step
    near_1 = far_1 = near_2 = far_2 = y_1 = y_2 = zero  # of the rows one and two above
    for i in range(size):
        low_2 = load(bands, 5 * i)
        low_1 = load(bands, 5 * i + 1) - low_2 * near_2
        inverse = 1.0 / (load(bands, 5 * i + 2) - offset - low_2 * far_2 - low_1 * near_1)
        right = load(table, start + i) * (1 / step) + load(sources, m * size + i)
        near_2, far_2, y_2, y_1 = near_1, far_1, y_1, (right - low_2 * y_2 - low_1 * y_1) * inverse
        near_1 = (load(bands, 5 * i + 3) - low_1 * far_1) * inverse
        far_1 = load(bands, 5 * i + 4) * inverse
        for j, value in enumerate((low_2, low_1, inverse, near_1, far_1, y_1)):
            store(work, 6 * (i + 2) + j, value)
    y_1 = y_2 = zero
    for slot in range(6 * (size + 1), 11, -6):
        y = load(work, slot + 5) - load(work, slot + 4) * y_2 - load(work, slot + 3) * y_1
        y_2, y_1 = y_1, y
        store(work, slot + 5, y)


@helper
def propagate(
    table: Floats, z: Lanes, grid: Floats, times: Floats, coefficients: Floats, weights: Floats
) -> None:
    """Add chi at time n and node i to slot ``n len(grid) + i`` of a table of zeros."""
    size = len(grid)
    work = np.zeros(6 * (size + 4) * SLOT)
    bands, sources = _equation(z, grid, coefficients, weights)
    for n in range(len(times) - 1):
        for m in range(3):
            _solve(work, bands, sources, table, n * size, times[n + 1] - times[n], m)
            for i in range(size):
                slot = (n + 1) * size + i
                store(table, slot, load(table, slot) + _RESIDUES[m] * load(work, 6 * i + 17))


@helper
def propagate_adjoint(
    table_bar: Floats,
    table: Floats,
    z: Lanes,
    grid: Floats,
    times: Floats,
    coefficients: Floats,
    weights: Floats,
) -> Floats:
    """The gradient of ``Re sum(table_bar table)`` in the coefficients. Overwrites `table_bar`."""
    size, zero = len(grid), pair(0.0, 0.0)
    work, dual = np.zeros(6 * (size + 4) * SLOT), np.empty(size * SLOT)
    bands, sources = _equation(z, grid, coefficients, weights)
    bands_bar, source_bar = np.zeros_like(bands), np.zeros(size * SLOT)
    has_jumps = len(coefficients) > RATE
    for n in range(len(times) - 2, -1, -1):
        step = times[n + 1] - times[n]
        for m in range(3):
            _solve(work, bands, sources, table, n * size, step, m)
            over_pole = 1 / _POLES[m]
            # The transposed system: forwards through U, then backwards through L.
            w_1 = w_2 = zero
            for i in range(size):
                w = _RESIDUES[m] * load(table_bar, (n + 1) * size + i)
                w_2, w_1 = w_1, w - load(work, 6 * i + 4) * w_2 - load(work, 6 * i + 9) * w_1
                store(dual, i, w_1)
            w_1 = w_2 = zero
            for i in range(size - 1, -1, -1):
                w = load(dual, i) - load(work, 6 * i + 24) * w_2 - load(work, 6 * i + 19) * w_1
                w_2, w_1 = w_1, w * load(work, 6 * i + 14)
                store(table_bar, n * size + i, load(table_bar, n * size + i) + w_1 * (1 / step))
                if has_jumps:
                    store(source_bar, i, load(source_bar, i) + w_1 * over_pole)
                for j in range(5):
                    product = w_1 * load(work, 6 * (i + j) + 5)
                    store(bands_bar, 5 * i + j, load(bands_bar, 5 * i + j) - product)
    out = np.zeros_like(coefficients)
    for i in range(size):
        for j in range(5):
            entry = load(bands_bar, 5 * i + j)
            out[0, i] += total(entry.real) * weights[0, i, j]
            out[1, i] += total((entry * z).real) * weights[0, i, j]
            out[2, i] += total(entry.real) * weights[1, i, j]
        if has_jumps:
            bar = load(source_bar, i) - z * (1.0 - z) * load(bands_bar, 5 * i + 2)
            unit, in_m, in_s = _jump_source(z, coefficients[JUMP_MEAN, i], coefficients[JUMP_SD, i])
            out[RATE, i] = total((bar * unit).real)
            out[JUMP_MEAN, i] = coefficients[RATE, i] * total((bar * in_m).real)
            out[JUMP_SD, i] = coefficients[RATE, i] * total((bar * in_s).real)
    return out


# Option values and expected variance under any one-factor law, from `transform_pde`.
#
# Lewis's integral (see `lewis`) is summed at u = sinh(s) / 2 for evenly spaced s, so that a few
# dozen nodes serve maturities from days to years. Far out those nodes are too sparse for the
# oscillation e^(-iuk), which a window in uk therefore fades out. That amounts to smoothing the
# price over a range of strikes well short of the money, where it is smooth already.
#
# Arguments shared by the kernels:
#
# k, maturity, v, order
#     Of each quote, as for `affine_values`, with one factor.
# coefficients : (3 or 6, nodes)
#     The risk-neutral drift, cross and spread of `transform_pde` on the grid. Three more rows add
#     jumps in the log price: their rate, mean and standard deviation.
# mesh
#     One vector: the shift, the spacing of s, the number of blocks of WIDTH nodes, the length of
#     the grid, the grid of variances, and the times from zero.
# average : bool
#     Give the expected average variance to each maturity instead of option values. As in the VIX,
#     each jump adds 2 (e^jump - 1 - jump) to it.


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
