"""The backward pass of `pair_smoother`: what all later dates say about each date's variances.

With the steps linearised on the reference, that is ``h'e - e'J e / 2`` in the deviations e from it.
A table of messages has a row for each date: h, and then J.
"""

import numpy as np

from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.paths.pair_smoother import (
    Floats,
    Matrix,
    Pair,
    add_into,
    added,
    applied,
    inverted,
    matrix_at,
    outer,
    pair_at,
    pair_step,
    pair_step_adjoint,
    plus,
    product,
    symmetric,
    transposed,
)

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
