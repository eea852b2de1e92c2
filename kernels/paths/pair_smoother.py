"""The simulation smoother of `smoother`, for two factors that add up to the variance.

Quotes fix a weighted sum of the factors, so the algebra is in the variances themselves, where that
is a straight line. The forward pass multiplies each date's message by the step from the variances
actually reached. It draws one factor from that normal law, and then the other given it. Each is
kept positive by the coordinate of `steps`, which adds ``log(v) / 2`` to its log density. The
evidence must include the quadratic expansion of that term, so that the other draws foresee it.

Arguments shared by the kernels, for T dates:

evidence : (T, 10)
    ``g'e - e'Pe / 2`` in the deviations e, for a block tridiagonal P. See `pair_messages`.
laws : (T - 1, 17)
    See `pair_steps`.
reference : (T, 3)
    Both variances, and the factor that is drawn first. That should be the one nearer to zero.
bends : (2,)
    Of each factor's coordinate. Neither is 0.
"""

from math import log, sqrt

import numpy as np

from custom_ops.kernels.compiling import inlined, kernel
from custom_ops.kernels.paths.pair_smoother import (
    DIAGONAL,
    EVIDENCE_COLUMNS,
    LINEAR,
    LOWER,
    Floats,
    Matrix,
    Pair,
    add_into,
    added,
    applied,
    matrix_at,
    outer,
    pair_at,
    pair_step,
    pair_step_adjoint,
    pass_messages,
    pass_messages_adjoint,
    plus,
    symmetric,
    transposed,
)
from custom_ops.kernels.paths.smoother import Step, coordinate, step, step_adjoint, variance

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
