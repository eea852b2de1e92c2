"""A simulation smoother as a change of variables, from standard normal z to a path of variances.

The path lives in a coordinate x (defined below), as deviations from a reference path. Its log
density is taken to be the sum of two parts:

- the *steps* from each date to the next, normal in x with mean M(x) and precision W(x);
- a Gaussian *pseudo-observation*, ``g'e - e'Pe / 2`` in the deviations e, with a tridiagonal P.

A backward pass, with the steps linearised on the reference, sums up all that later dates say about
date t as ``h e - J e^2 / 2``. A forward pass then multiplies that message by the step from the
variance actually reached. Because this pass is not linearised, z stays well scaled where a step
becomes very tight: near zero variance, and when the leverage is nearly perfect.

Arguments shared by the kernels, for T dates:

g, diagonal, lower : (T,)
    The pseudo-observation; lower[t] is P[t, t-1].
laws : (4, T - 1)
    The coefficients of each step.
first : (2,)
    The mean deviation and the precision of the first date's prior.
reference : (3, T)
    The reference path's x, v and dv/dx.
shape : (1,)
    The `bend` of the coordinate.
"""

from math import exp, expm1, log, log1p, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, inlined, kernel

# The smoother's coordinates for a variance, and one step of the variance in each.
#
# With a positive `bend` the coordinate is ``x = vol - bend / vol``: the volatility, in which a
# square-root variance has shocks of constant size, bent near zero so that it covers the real line.
# A step is ``v' ~ N(a + b v, c v + d)`` given v' > 0. In x it is close to the normal law with the
# mode and curvature that it has in the volatility.
#
# With a negative `bend` the steps are the same, but the volatility is ``softplus(x / s) s`` for
# s = -bend. That suits an exact transition, whose density falls off only as a power of the variance
# near zero, and would have heavy tails in the first coordinate.
#
# With a `bend` of zero the coordinate is ``x = log v``, and a step is normal with the mean
# ``a + b x`` and the precision ``c exp(d x)``.


type Step = tuple[float, float, float, float]  # a, b, c, d


@inlined
def _bent(vol: float, bend: float) -> tuple[float, float, float]:
    """x at a volatility, its derivative, and the derivative of the log of that."""
    if bend < 0:
        gap = -expm1(vol / bend)
        return vol - bend * log(gap), 1 / gap, (1 / gap - 1) / bend
    inverse = 1 / vol
    extra = bend * inverse * inverse
    return vol - bend * inverse, 1 + extra, -2 * extra * inverse / (1 + extra)


@inlined
def coordinate(v: float, bend: float) -> float:
    """x at the variance v."""
    return _bent(sqrt(v), bend)[0] if bend else log(v)


@inlined
def variance(x: float, bend: float) -> tuple[float, float, float]:
    """v at the coordinate x, dv/dx, and the derivative of log dv/dx."""
    if not bend:
        v = exp(x)
        return v, v, 1.0
    if bend < 0:
        small = exp(abs(x) / bend)
        vol, slope = max(x, 0.0) - bend * log1p(small), (1.0 if x > 0 else small) / (1 + small)
        return vol * vol, 2 * vol * slope, slope / vol - (1 - slope) / bend
    root = sqrt(x * x + 4 * bend)
    v, inverse = 0.25 * (x + root) ** 2, 1 / root
    return v, 2 * v * inverse, (2 - x * inverse) * inverse


@inlined
def _growth(d: float, x: float) -> float:
    # LLVM would compute a plain exp ahead of the branch, and each date would wait for it.
    return 1 + expm1(d * x) if d else 1.0


@inlined
def step(x: float, v: float, v_x: float, law: Step, bend: float) -> tuple[float, float, float]:
    """The mean and precision of the next x, and the mean's derivative in x."""
    a, b, c, d = law
    if not bend:
        return a + b * x, c * _growth(d, x), b
    m, w = a + b * v, c * v + d
    root = sqrt(m * m + 2 * w)
    mode = 0.5 * (m + root)
    vol = sqrt(mode)
    mean, x_vol, _ = _bent(vol, bend)
    return (
        mean,
        4 * root / (w * x_vol * x_vol),
        (mode * b + 0.5 * c) * x_vol * v_x / (2 * vol * root),
    )


@inlined
def step_adjoint(
    x: float, v: float, v_x: float, law: Step, bend: float, bars: tuple[float, float, float]
) -> tuple[float, Step]:
    """Pull cotangents of `step`'s results back to x and the law.

    The one in x is right only if the slope's cotangent is zero.
    """
    (a, b, c, d), (mean_bar, weight_bar, slope_bar) = law, bars
    if not bend:
        c_bar = weight_bar * _growth(d, x)
        law_bar = mean_bar, mean_bar * x + slope_bar, c_bar, c_bar * c * x
        return mean_bar * b + c_bar * c * d, law_bar
    m, w = a + b * v, c * v + d
    root = sqrt(m * m + 2 * w)
    mode = 0.5 * (m + root)
    vol, inverse_root, inverse_w = sqrt(mode), 1 / root, 1 / w
    _, x_vol, bending = _bent(vol, bend)
    vol_mode = 0.5 / vol

    log_weight_bar = weight_bar * 4 * root * inverse_w / (x_vol * x_vol)
    numerator_bar = slope_bar * v_x * x_vol * vol_mode * inverse_root
    log_slope_bar = numerator_bar * (mode * b + 0.5 * c)
    vol_bar = mean_bar * x_vol + (log_slope_bar - 2 * log_weight_bar) * bending
    mode_bar = (vol_bar - 2 * log_slope_bar * vol_mode) * vol_mode + numerator_bar * b
    root_bar = 0.5 * mode_bar + (log_weight_bar - log_slope_bar) * inverse_root
    m_bar = 0.5 * mode_bar + root_bar * m * inverse_root
    w_bar = root_bar * inverse_root - log_weight_bar * inverse_w
    b_bar, c_bar = m_bar * v + numerator_bar * mode, w_bar * v + 0.5 * numerator_bar
    return (m_bar * b + w_bar * c) * v_x, (m_bar, b_bar, c_bar, w_bar)


# A simulation smoother as a change of variables, from standard normal z to a path of variances.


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
def messages(g: Floats, diagonal: Floats, lower: Floats, first: Floats, steps: Floats) -> Floats:
    """The backward pass, as a tape whose first two rows are h and J."""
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
    tape = messages(g, diagonal, lower, first, linear_steps(laws, reference, shape))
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
