"""A simulation smoother as a change of variables, from standard normal z to a path of variances.

The path lives in a coordinate x (see `steps`), as deviations from a reference path. Its log density
is taken to be the sum of two parts:

- the *steps* from each date to the next, normal in x with mean M(x) and precision W(x);
- the *evidence*, ``g'e - e'Pe / 2`` in the deviations e, where P is tridiagonal.

A backward pass, with the steps linearised on the reference, sums up all that later dates say about
date t as ``h e - J e^2 / 2``. A forward pass then multiplies that message by the step from the
variance actually reached. Because this pass is not linearised, z stays well scaled where a step
becomes very tight: near zero variance, and when the leverage is nearly perfect.

Arguments shared by the kernels, for T dates:

g, diagonal, lower : (T,)
    The evidence; lower[t] is P[t, t-1].
laws : (4, T - 1)
    The coefficients of each step.
first : (2,)
    The mean deviation and the precision of the first date's prior.
reference : (3, T)
    The reference path's x, v and dv/dx.
shape : (1,)
    The `bend` of the coordinate.
"""

from math import log, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.paths.smoother import Step, coordinate, step, step_adjoint, variance

type Floats = NDArray[np.float64]

TAPE_ROWS = 10
_H, _J, _OFFSET, _SLOPE, _WEIGHT, _DEVIATION, _MEAN, _PRECISION, _V_X, _BENDING = range(TAPE_ROWS)


@inlined
def _law(laws: Floats, t: int) -> Step:
    return laws[0, t], laws[1, t], laws[2, t], laws[3, t]


@kernel
def linear_steps(laws: Floats, reference: Floats, shape: Floats) -> Floats:
    """Rows offset, slope and weight, such that e[t+1] ~ N(offset + slope e[t], 1 / weight)."""
    out, bend = np.empty((3, laws.shape[1])), shape[0]
    for t in range(laws.shape[1]):
        x, v, v_x = reference[0, t], reference[1, t], reference[2, t]
        mean, out[2, t], out[1, t] = step(x, v, v_x, _law(laws, t), bend)
        out[0, t] = mean - reference[0, t + 1]
    return out


@helper
def _messages(g: Floats, diagonal: Floats, lower: Floats, first: Floats, steps: Floats) -> Floats:
    tape = np.empty((TAPE_ROWS, len(g)))
    h, J = g[-1], diagonal[-1]
    for t in range(len(g) - 1, 0, -1):
        offset, slope, weight = steps[0, t - 1], steps[1, t - 1], steps[2, t - 1]
        tape[_H, t], tape[_J, t] = h, J
        tape[_OFFSET, t], tape[_SLOPE, t], tape[_WEIGHT, t] = offset, slope, weight
        coupling = lower[t] - weight * slope
        share = coupling / (weight + J)
        h = g[t - 1] - weight * slope * offset - share * (h + weight * offset)
        J = diagonal[t - 1] + weight * slope * slope - share * coupling
    tape[_H, 0], tape[_J, 0] = h + first[0] * first[1], J + first[1]
    return tape


@kernel
def smooth(
    g: Floats,
    diagonal: Floats,
    lower: Floats,
    laws: Floats,
    first: Floats,
    given: Floats,
    reference: Floats,
    shape: Floats,
    inverse: bool,
) -> tuple[Floats, Floats, Floats]:
    """Map the `given` z to v, or v to z if `inverse`.

    Also returns the log of dv/dz as an array of one, and a tape for `smooth_adjoint`. Steps that
    are not proper densities give NaN.
    """
    size, bend = len(given), shape[0]
    if not size == len(g) == reference.shape[1] == laws.shape[1] + 1:
        raise ValueError("The data changed length after the model was built. Build a new model.")
    tape = _messages(g, diagonal, lower, first, linear_steps(laws, reference, shape))
    out = np.empty(size)
    x = v = deviation = log_jacobian = 0.0
    product = 1.0
    for t in range(size):
        pull, precision = tape[_H, t], tape[_J, t]
        if t > 0:
            mean, weight, _ = step(x, v, 0.0, _law(laws, t - 1), bend)
            pull += weight * (mean - reference[0, t]) - lower[t] * deviation
            precision += weight
        mean, sd = pull / precision, 1 / sqrt(precision)
        if inverse:
            deviation = coordinate(given[t], bend) - reference[0, t]
        else:
            deviation = mean + sd * given[t]
        x = reference[0, t] + deviation
        v, v_x, tape[_BENDING, t] = variance(x, bend)
        tape[_V_X, t] = v_x
        out[t] = (deviation - mean) / sd if inverse else v
        tape[_DEVIATION, t], tape[_MEAN, t], tape[_PRECISION, t] = deviation, mean, precision
        # One logarithm for many dates, taken before the product can underflow.
        product *= v_x * sd
        if not 1e-100 < product < 1e100:
            log_jacobian += log(product)
            product = 1.0
    return out, np.full(1, log_jacobian + log(product)), tape


@kernel
def smooth_adjoint(
    lower: Floats,
    laws: Floats,
    first: Floats,
    reference: Floats,
    shape: Floats,
    v: Floats,
    tape: Floats,
    v_bar: Floats,
    log_jacobian_bar: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Pull cotangents of `smooth`'s v and log Jacobian back to its inputs g, ..., first and z."""
    size, bend, jacobian_bar = len(v), shape[0], log_jacobian_bar[0]
    h_bar, J_bar, lower_bar, z_bar = np.empty(size), np.empty(size), np.zeros(size), np.empty(size)
    laws_bar = np.empty_like(laws)

    later = 0.0
    for t in range(size - 1, -1, -1):
        deviation, mean, inverse = tape[_DEVIATION, t], tape[_MEAN, t], 1 / tape[_PRECISION, t]
        deviation_bar = later + v_bar[t] * tape[_V_X, t] + jacobian_bar * tape[_BENDING, t]
        z_bar[t] = deviation_bar * sqrt(inverse)
        h_bar[t] = deviation_bar * inverse
        J_bar[t] = -0.5 * (deviation_bar * (mean + deviation) + jacobian_bar) * inverse
        if t > 0:
            x = reference[0, t - 1] + tape[_DEVIATION, t - 1]
            inputs = x, v[t - 1], tape[_V_X, t - 1], _law(laws, t - 1), bend
            mean, weight, _ = step(*inputs)
            weight_bar = J_bar[t] + h_bar[t] * (mean - reference[0, t])
            later, law_bar = step_adjoint(*inputs, (h_bar[t] * weight, weight_bar, 0.0))
            for j in range(4):
                laws_bar[j, t - 1] = law_bar[j]
            later -= h_bar[t] * lower[t]
            lower_bar[t] = -h_bar[t] * tape[_DEVIATION, t - 1]

    first_bar = np.array([h_bar[0] * first[1], h_bar[0] * first[0] + J_bar[0]])
    for t in range(1, size):
        offset, slope, weight = tape[_OFFSET, t], tape[_SLOPE, t], tape[_WEIGHT, t]
        coupling, pull = lower[t] - weight * slope, tape[_H, t] + weight * offset
        inverse, h, J = 1 / (weight + tape[_J, t]), h_bar[t - 1], J_bar[t - 1]
        coupling_bar = -(2 * coupling * J + pull * h) * inverse
        pull_bar = -coupling * h * inverse
        pivot_bar = coupling * (coupling * J + pull * h) * inverse * inverse
        h_bar[t] += pull_bar
        J_bar[t] += pivot_bar
        lower_bar[t] += coupling_bar
        offset_bar = weight * (pull_bar - h * slope)
        slope_bar = weight * (2 * J * slope - h * offset - coupling_bar)
        weight_bar = pivot_bar + pull_bar * offset + slope * (J * slope - h * offset - coupling_bar)
        x, level, v_x = reference[0, t - 1], reference[1, t - 1], reference[2, t - 1]
        bars = offset_bar, weight_bar, slope_bar
        law_bar = step_adjoint(x, level, v_x, _law(laws, t - 1), bend, bars)[1]
        for j in range(4):
            laws_bar[j, t - 1] += law_bar[j]
    return h_bar, J_bar, lower_bar, laws_bar, first_bar, z_bar
