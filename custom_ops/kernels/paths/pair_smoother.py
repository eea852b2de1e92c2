"""The simulation smoother of `smoother`, for two factors that add up to the variance.

Quotes fix a weighted sum of the factors, so the algebra is in the variances themselves, where that
is a straight line. The forward pass multiplies each date's message by the step from the variances
actually reached. It draws one factor from that normal law, and then the other given it. Each is
kept positive by the coordinate of `smoother`, which adds ``log(v) / 2`` to its log density. The
evidence must include the quadratic expansion of that term, so that the other draws foresee it.

Arguments shared by the kernels, for T dates:

evidence : (T, 10)
    ``g'e - e'Pe / 2`` in the deviations e, for a block tridiagonal P.
laws : (T - 1, 17)
    The section on one step gives them.
reference : (T, 3)
    Both variances, and the factor that is drawn first. That should be the one nearer to zero.
bends : (2,)
    Of each factor's coordinate. Neither is 0.
"""

from math import log, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.paths.smoother import Step, coordinate, step, step_adjoint, variance

# Vectors of two numbers and their matrices, as tuples. A matrix lists its first row first.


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


# One step of two square-root factors given its return, as a normal law in their variances.
#
# Factor i gives the return the variance ``u[i] = c[i] v[i] + d[i]``, and has a share ``s[i]`` of
# the sum. The next variances have
#
#     the mean        a[i] + b[i] v[i] + kick[i] s[i]
#     the precision   diag(tightness / u) + shown lean lean' / (left . u)
#
# where kick is rho sigma times the return's surprise, tightness is 1 / sigma^2, lean is rho / sigma
# and left is ``1 - shown rho^2``. `shown` is 1 if the return is known, and 0 if it is missing.
#
# `laws` has a row for each step: those eight pairs in the order of `_A` to `_LEFT`, and then shown.


_A, _B, _C, _D, _KICK, _TIGHTNESS, _LEAN, _LEFT, _SHOWN = range(0, 18, 2)


@inlined
def _times(x: Pair, y: Pair) -> Pair:
    return x[0] * y[0], x[1] * y[1]


@inlined
def _parts(laws: Floats, t: int, v: Pair) -> tuple[Pair, float, float, Pair]:
    """u, one over its sum, the first factor's share, and the slopes of that in v."""
    c, d = pair_at(laws, t, _C), pair_at(laws, t, _D)
    u = c[0] * v[0] + d[0], c[1] * v[1] + d[1]
    per_total = 1 / (u[0] + u[1])
    share = u[0] * per_total
    return u, per_total, share, (c[0] * (1 - share) * per_total, -c[1] * share * per_total)


@inlined
def pair_step(laws: Floats, t: int, v: Pair) -> tuple[Pair, Matrix, Matrix]:
    """The mean and precision of the next variances, and the mean's slopes in v."""
    u, _, share, share_slopes = _parts(laws, t, v)
    a, b, kick = pair_at(laws, t, _A), pair_at(laws, t, _B), pair_at(laws, t, _KICK)
    tightness, lean = pair_at(laws, t, _TIGHTNESS), pair_at(laws, t, _LEAN)
    mean = a[0] + b[0] * v[0] + kick[0] * share, a[1] + b[1] * v[1] + kick[1] * (1 - share)
    alone = tightness[0] / u[0], 0.0, 0.0, tightness[1] / u[1]
    together = outer(lean, lean, laws[t, _SHOWN] / dot(pair_at(laws, t, _LEFT), u))
    through_share = outer((kick[0], -kick[1]), share_slopes, 1.0)
    return mean, added(alone, together, 1.0), added((b[0], 0.0, 0.0, b[1]), through_share, 1.0)


@inlined
def pair_step_adjoint(
    laws: Floats, t: int, v: Pair, bars: tuple[Pair, Matrix, Matrix], laws_bar: Floats
) -> Pair:
    """Pull cotangents of `pair_step`'s results back to v, and add those of the law."""
    mean_bar, weight_bar, slopes_bar = bars
    u, per_total, share, share_slopes = _parts(laws, t, v)
    b, c, kick = pair_at(laws, t, _B), pair_at(laws, t, _C), pair_at(laws, t, _KICK)
    tightness, lean = pair_at(laws, t, _TIGHTNESS), pair_at(laws, t, _LEAN)
    left, signed_kick = pair_at(laws, t, _LEFT), (kick[0], -kick[1])

    per_left = 1 / dot(left, u)
    strength, turned = laws[t, _SHOWN] * per_left, applied(symmetric(weight_bar), lean)
    shown_bar = dot(lean, turned) * per_left
    left_bar = -shown_bar * strength
    tightness_bar = weight_bar[0] / u[0], weight_bar[3] / u[1]

    kick_bar = applied(slopes_bar, share_slopes)
    share_slopes_bar = applied(transposed(slopes_bar), signed_kick)
    direct_c_bar = _times(share_slopes_bar, ((1 - share) * per_total, -share * per_total))
    share_bar = dot(mean_bar, signed_kick) - dot(share_slopes_bar, c) * per_total
    total_bar = -(dot(share_slopes_bar, share_slopes) + share_bar * share) * per_total
    first_bar = total_bar + share_bar * per_total - tightness_bar[0] * tightness[0] / u[0]
    second_bar = total_bar - tightness_bar[1] * tightness[1] / u[1]
    u_bar = first_bar + left_bar * left[0], second_bar + left_bar * left[1]

    add_into(laws_bar, t, _A, mean_bar)
    add_into(laws_bar, t, _B, _times(mean_bar, v))
    add_into(laws_bar, t, _B, (slopes_bar[0], slopes_bar[3]))
    add_into(laws_bar, t, _C, _times(u_bar, v))
    add_into(laws_bar, t, _C, direct_c_bar)
    add_into(laws_bar, t, _D, u_bar)
    add_into(laws_bar, t, _KICK, _times(mean_bar, (share, 1 - share)))
    add_into(laws_bar, t, _KICK, (kick_bar[0], -kick_bar[1]))
    add_into(laws_bar, t, _TIGHTNESS, tightness_bar)
    add_into(laws_bar, t, _LEAN, (2 * strength * turned[0], 2 * strength * turned[1]))
    add_into(laws_bar, t, _LEFT, (left_bar * u[0], left_bar * u[1]))
    laws_bar[t, _SHOWN] += shown_bar
    return mean_bar[0] * b[0] + u_bar[0] * c[0], mean_bar[1] * b[1] + u_bar[1] * c[1]


# The backward pass of `pair_smoother`: what all later dates say about each date's variances.
#
# With the steps linearised on the reference, that is ``h'e - e'J e / 2`` in the deviations e from
# it. A table of messages has a row for each date: h, and then J.


LINEAR, DIAGONAL, LOWER, EVIDENCE_COLUMNS = 0, 2, 6, 10
"""Where g, P[t, t] and P[t, t-1] start in a row of the evidence. Messages have the first two."""


@inlined
def _linear_step(laws: Floats, reference: Floats, t: int) -> tuple[Pair, Matrix, Matrix]:
    """The offset, weight and slope with which date t's deviation follows the one before."""
    mean, weight, slope = pair_step(laws, t - 1, pair_at(reference, t - 1, 0))
    return plus(mean, pair_at(reference, t, 0), -1.0), weight, slope


@kernel
def pull_of_steps(laws: Floats, reference: Floats) -> Floats:
    """The gradient of the linearised steps' log density, on the reference."""
    pull = np.zeros((len(reference), 2))
    for t in range(1, len(reference)):
        offset, weight, slope = _linear_step(laws, reference, t)
        force = applied(weight, offset)
        add_into(pull, t, 0, force)
        add_into(pull, t - 1, 0, applied(transposed(slope), (-force[0], -force[1])))
    return pull


@inlined
def _eliminated(
    evidence: Floats, messages: Floats, t: int, step: tuple[Pair, Matrix, Matrix]
) -> tuple[Matrix, Pair, Matrix]:
    """Date t's coupling C to the one before; and y and G, such that its mean is ``y - G e``."""
    offset, weight, slope = step
    coupling = added(matrix_at(evidence, t, LOWER), product(weight, slope), -1.0)
    spread = inverted(added(weight, symmetric(matrix_at(messages, t, DIAGONAL)), 1.0))
    pull = plus(pair_at(messages, t, LINEAR), applied(weight, offset), 1.0)
    return coupling, applied(spread, pull), product(spread, coupling)


@helper
def pass_messages(evidence: Floats, laws: Floats, reference: Floats) -> Floats:
    messages = np.zeros((len(evidence), LOWER))
    for t in range(len(evidence) - 1, -1, -1):
        add_into(messages, t, LINEAR, pair_at(evidence, t, LINEAR))
        add_into(messages, t, DIAGONAL, matrix_at(evidence, t, DIAGONAL))
        if t > 0:
            offset, weight, slope = step = _linear_step(laws, reference, t)
            coupling, mean, gain = _eliminated(evidence, messages, t, step)
            back, reach = transposed(coupling), transposed(product(weight, slope))
            against = plus(applied(reach, offset), applied(back, mean), 1.0)
            curvature = added(product(reach, slope), product(back, gain), -1.0)
            add_into(messages, t - 1, LINEAR, (-against[0], -against[1]))
            add_into(messages, t - 1, DIAGONAL, curvature)
    return messages


@helper
def pass_messages_adjoint(
    evidence: Floats,
    laws: Floats,
    reference: Floats,
    messages: Floats,
    evidence_bar: Floats,
    laws_bar: Floats,
) -> None:
    """Add to both cotangents. The messages' own come in the first columns of `evidence_bar`."""
    for t in range(1, len(evidence)):
        h_bar = pair_at(evidence_bar, t - 1, LINEAR)
        J_bar = symmetric(matrix_at(evidence_bar, t - 1, DIAGONAL))
        offset, weight, slope = step = _linear_step(laws, reference, t)
        _, mean, gain = _eliminated(evidence, messages, t, step)
        gained, sloped = product(gain, J_bar), product(slope, J_bar)

        pull_bar = applied(gain, (-h_bar[0], -h_bar[1]))
        coupling_bar = added(outer(mean, h_bar, -1.0), gained, -2.0)
        pivot_bar = symmetric(
            added(outer(pull_bar, mean, -1.0), product(gained, transposed(gain)), 1.0)
        )
        add_into(evidence_bar, t, LINEAR, pull_bar)
        add_into(evidence_bar, t, DIAGONAL, pivot_bar)
        add_into(evidence_bar, t, LOWER, coupling_bar)

        force_bar = plus(pull_bar, applied(slope, h_bar), -1.0)
        across = added(sloped, coupling_bar, -1.0)
        weight_bar = added(pivot_bar, product(across, transposed(slope)), 1.0)
        weight_bar = added(weight_bar, outer(force_bar, offset, 1.0), 1.0)
        unweighted = added(added(across, sloped, 1.0), outer(offset, h_bar, 1.0), -1.0)
        bars = applied(weight, force_bar), weight_bar, product(weight, unweighted)
        pair_step_adjoint(laws, t - 1, pair_at(reference, t - 1, 0), bars, laws_bar)


# The simulation smoother of `smoother`, for two factors that add up to the variance.


_NO_MATRIX = (0.0, 0.0, 0.0, 0.0)


@inlined
def _on_the_day(
    evidence: Floats, laws: Floats, reference: Floats, messages: Floats, v: Floats, t: int
) -> tuple[Pair, Matrix]:
    """The linear term and the precision of date t's deviations, given the date before."""
    pull, precision = pair_at(messages, t, LINEAR), symmetric(matrix_at(messages, t, DIAGONAL))
    if t == 0:
        return pull, precision
    before = pair_at(v, t - 1, 0)
    mean, weight, _ = pair_step(laws, t - 1, before)
    pull = plus(pull, applied(weight, plus(mean, pair_at(reference, t, 0), -1.0)), 1.0)
    deviation = plus(before, pair_at(reference, t - 1, 0), -1.0)
    pull = plus(pull, applied(matrix_at(evidence, t, LOWER), deviation), -1.0)
    return pull, added(precision, weight, 1.0)


@inlined
def _in_turn(pull: Pair, precision: Matrix, factor: int, moved: float, is_first: bool) -> Pair:
    """One factor's linear term and precision: alone, or once the other has `moved`."""
    own, across, other = precision[3 * factor], precision[1], precision[3 - 3 * factor]
    if is_first:
        return pull[factor] - across / other * pull[1 - factor], own - across * across / other
    return pull[factor] - across * moved, own


@inlined
def _as_step(pull: float, precision: float, centre: float) -> Step:
    """That normal law, less the expansion of ``log(v) / 2`` around the centre."""
    slope = 0.5 / centre
    spread = 1 / (precision - slope / centre)
    return centre + spread * (pull - slope), 0.0, 0.0, spread


@kernel
def smooth_pair(
    evidence: Floats, laws: Floats, given: Floats, reference: Floats, bends: Floats, inverse: bool
) -> tuple[Floats, Floats, Floats]:
    """Map the `given` z to v, or v to z if `inverse`. Both are (date, factor).

    Also returns the log of dv/dz as an array of one, and the messages for the adjoint.
    """
    size = len(given)
    if not size == len(evidence) == len(reference) == len(laws) + 1 or given.shape[1] != 2:
        raise ValueError("The data changed length after the model was built. Build a new model.")
    messages = pass_messages(evidence, laws, reference)
    out, log_jacobian = np.empty((size, 2)), np.zeros(1)
    v = given if inverse else out
    for t in range(size):
        pull, precision = _on_the_day(evidence, laws, reference, messages, v, t)
        moved, stretch = 0.0, 1.0
        for turn in range(2):
            i = int(reference[t, 2]) ^ turn
            law = _as_step(*_in_turn(pull, precision, i, moved, turn == 0), reference[t, i])
            mean, weight, _ = step(0.0, 0.0, 0.0, law, bends[i])
            sd = 1 / sqrt(weight)
            x = coordinate(given[t, i], bends[i]) if inverse else mean + sd * given[t, i]
            level, v_x, _ = variance(x, bends[i])
            out[t, i] = (x - mean) / sd if inverse else level
            moved = v[t, i] - reference[t, i]
            stretch *= v_x * sd
        log_jacobian[0] += log(stretch)
    return out, log_jacobian, messages


@inlined
def _draw_adjoint(
    terms: Pair, centre: float, z: float, bend: float, v_bar: float, jacobian_bar: float
) -> tuple[float, float, float]:
    """Pull one draw's cotangents back to its linear term, its precision and its z."""
    law = _as_step(*terms, centre)
    mean, weight, _ = step(0.0, 0.0, 0.0, law, bend)
    sd = 1 / sqrt(weight)
    _, v_x, bending = variance(mean + sd * z, bend)
    x_bar = v_bar * v_x + jacobian_bar * bending
    bars = x_bar, -0.5 * (x_bar * sd * z + jacobian_bar) / weight, 0.0
    mean_bar, _, _, spread_bar = step_adjoint(0.0, 0.0, 0.0, law, bend, bars)[1]
    move, spread = law[0] - centre, law[3]
    return mean_bar * spread, -spread * (spread_bar * spread + mean_bar * move), x_bar * sd


@kernel
def smooth_pair_adjoint(
    evidence: Floats,
    laws: Floats,
    z: Floats,
    reference: Floats,
    bends: Floats,
    v: Floats,
    messages: Floats,
    v_bar: Floats,
    log_jacobian_bar: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Pull cotangents of `smooth_pair`'s v and log Jacobian back to the evidence, laws and z."""
    evidence_bar, laws_bar = np.zeros((len(z), EVIDENCE_COLUMNS)), np.zeros_like(laws)
    z_bar, jacobian_bar, later = np.empty_like(z), log_jacobian_bar[0], (0.0, 0.0)
    for t in range(len(z) - 1, -1, -1):
        pull, precision = _on_the_day(evidence, laws, reference, messages, v, t)
        i = int(reference[t, 2])
        j, bar = 1 - i, plus(later, pair_at(v_bar, t, 0), 1.0)
        moved, ratio = v[t, i] - reference[t, i], precision[1] / precision[3 * j]
        terms = _in_turn(pull, precision, j, moved, False)
        second_pull, second_own, z_bar[t, j] = _draw_adjoint(
            terms, reference[t, j], z[t, j], bends[j], bar[j], jacobian_bar
        )
        terms, first_bar = (
            _in_turn(pull, precision, i, 0.0, True),
            bar[i] - second_pull * precision[1],
        )
        first_pull, first_own, z_bar[t, i] = _draw_adjoint(
            terms, reference[t, i], z[t, i], bends[i], first_bar, jacobian_bar
        )

        through_mean = first_pull * pull[j] / precision[3 * j]
        across = -(second_pull * moved + through_mean) / 2 - first_own * ratio
        evidence_bar[t, LINEAR + i] = first_pull
        evidence_bar[t, LINEAR + j] = second_pull - first_pull * ratio
        add_into(evidence_bar, t, DIAGONAL + 1, (across, across))
        evidence_bar[t, DIAGONAL + 3 * i] = first_own
        evidence_bar[t, DIAGONAL + 3 * j] = second_own + ratio * (through_mean + first_own * ratio)
        if t > 0:
            later = _step_adjoint(evidence, laws, reference, v, t, evidence_bar, laws_bar)
    pass_messages_adjoint(evidence, laws, reference, messages, evidence_bar, laws_bar)
    return evidence_bar, laws_bar, z_bar


@inlined
def _step_adjoint(
    evidence: Floats,
    laws: Floats,
    reference: Floats,
    v: Floats,
    t: int,
    evidence_bar: Floats,
    laws_bar: Floats,
) -> Pair:
    """Pull the cotangents of `_on_the_day`, found in row t, back to the variances before."""
    pull_bar, before = pair_at(evidence_bar, t, LINEAR), pair_at(v, t - 1, 0)
    mean, weight, _ = pair_step(laws, t - 1, before)
    offset = plus(mean, pair_at(reference, t, 0), -1.0)
    weight_bar = added(matrix_at(evidence_bar, t, DIAGONAL), outer(pull_bar, offset, 1.0), 1.0)
    bars = applied(weight, pull_bar), weight_bar, _NO_MATRIX
    before_bar = pair_step_adjoint(laws, t - 1, before, bars, laws_bar)
    deviation = plus(before, pair_at(reference, t - 1, 0), -1.0)
    add_into(evidence_bar, t, LOWER, outer(pull_bar, deviation, -1.0))
    return plus(before_bar, applied(transposed(matrix_at(evidence, t, LOWER)), pull_bar), -1.0)
