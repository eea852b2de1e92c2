"""The simulation smoother of `smoother`, for a state of any number of positive factors.

Quotes fix a weighted sum of the factors, so the algebra is in the factors themselves, where that is
a straight line. With e for their deviations from the reference path, a step is normal:

    e[t] ~ N(slope e[t-1] + offset, S covariance S),    S = diag(sqrt(1 + growth e[t-1]))

The backward pass takes S as 1. The forward pass multiplies each date's message by the step from
the state actually reached, and draws the factors in turn, each given those before it. Each is kept
positive by the coordinate of `smoother`, which adds ``log(v) / 2`` to its log density. The
pseudo-observation must include the expansion of that term, so that the other draws foresee it.

The kernels take the arguments of `smoother`. For T dates and n factors, with the dates first
wherever axes are flattened:

g, diagonal, lower : (T n,), (T n n,), (T n n,)
    The pseudo-observation, whose precision is block tridiagonal. Each diagonal block is symmetric.
laws : ((T - 1) n, 2 n + 2)
    For each step and factor: its row of the slope, its offset, its row of the symmetric
    covariance, and its growth.
first : (2 n,)
    The mean deviations of the first date's prior, and then their precisions.
reference : (3, T n)
    The order in which each date draws its factors, and the reference path. The factors nearest to
    zero should come first. The last row is not read.
bends : (n,)
    Of each factor's coordinate. None is 0.
factors : tuple
    Of length n. That is part of its type, so the compiler unrolls the loops over factors.
"""

from math import log, sqrt

import numpy as np

from custom_ops.kernels.compiling import borrowing, inlined, kernel
from custom_ops.kernels.paths.smoother import (
    Floats,
    Step,
    coordinate,
    step,
    step_adjoint,
    variance,
)

type Factors = tuple[int, ...]

# The tape has these matrices for each date. They have n + 1 columns, and act on (e, 1). So the
# first n + 1 columns of a step's law give its mean, and a message M is -(e, 1)' M (e, 1) / 2.
TAPE_BLOCKS = 5
_MESSAGE, _WEIGHT, _GAIN, _FORCE, _SYSTEM = range(TAPE_BLOCKS)


# Small matrices.


@borrowing
def _add(out: Floats, scale: float, a: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += scale * a[i, j]


@borrowing
def _product(out: Floats, scale: float, a: Floats, b: Floats, adds: bool) -> None:
    """Write ``scale a b`` to `out`, or add it."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[k, j]
            out[i, j] = out[i, j] + scale * total if adds else scale * total


@borrowing
def _invert(a: Floats) -> None:
    """In place, by Gauss and Jordan's method. A positive definite matrix needs no pivoting."""
    for k in range(len(a)):
        inverse, a[k, k] = 1 / a[k, k], 1.0
        for j in range(len(a)):
            a[k, j] *= inverse
        for i in range(len(a)):
            if i != k:
                ratio, a[i, k] = a[i, k], 0.0
                for j in range(len(a)):
                    a[i, j] -= ratio * a[k, j]


# The backward pass: what all later dates say about each date's state.


@borrowing
def _pass_message(tape: Floats, t: int, law: Floats, lower: Floats, work: Floats) -> None:
    """Integrate date t out, which adds to the message of the date before.

    Given that date, this one's mean is ``-gain (e, 1)``. The step then misses its own mean, and
    the `force` is its precision times that miss.
    """
    n = len(law)
    message, weight, mean = tape[t, _MESSAGE], tape[t, _WEIGHT, :n, :n], law[:, : n + 1]
    gain, force = tape[t, _GAIN, :n], tape[t, _FORCE, :n]
    coupling, spread = work[0, :n], work[1, :n, :n]
    _add(weight, 1.0, law[:, n + 1 :])
    _invert(weight)
    _product(force, 1.0, weight, mean, False)
    for i in range(n):
        coupling[i, n] = message[i, n] - force[i, n]
        for j in range(n):
            coupling[i, j] = lower[i, j] - force[i, j]
            spread[i, j] = message[i, j] + weight[i, j]
    _invert(spread)
    _product(gain, 1.0, spread, coupling, False)
    _product(tape[t - 1, _MESSAGE], 1.0, mean.T, force, True)
    _product(tape[t - 1, _MESSAGE], -1.0, coupling.T, gain, True)
    _product(force, 1.0, weight, gain, True)


@borrowing
def _pass_message_adjoint(
    tape: Floats, t: int, messages_bar: Floats, law_bar: Floats, lower_bar: Floats, work: Floats
) -> None:
    """Pull the cotangent of the message before date t back to that date's message and step."""
    n = len(law_bar)
    gain, force = tape[t, _GAIN, :n], tape[t, _FORCE, :n]
    gained, forced = work[0, :n], work[1, :n]
    _product(gained, 1.0, gain, messages_bar[t - 1], False)
    _product(forced, 1.0, force, messages_bar[t - 1], False)
    _add(lower_bar, -2.0, gained)
    _add(law_bar[:, : n + 1], 2.0, forced)
    _product(law_bar[:, n + 1 : 2 * n + 1], -1.0, forced, force.T, True)
    _product(messages_bar[t, :n, :n], 1.0, gained, gain.T, True)
    for i in range(n):
        messages_bar[t, i, n] -= gained[i, n]
        messages_bar[t, n, i] -= gained[i, n]


# The forward pass. A date's *system* is a normal law of its deviations: a precision, and then a
# column of linear terms. Its factors stand in the order of their draws.


@borrowing
def _step_from(law: Floats, e: Floats, i: int) -> tuple[float, float]:
    """A factor's mean after the deviations e, and one over its element of S."""
    n = len(law)
    mean = law[i, n]
    for j in range(n):
        mean += law[i, j] * e[j]
    return mean, 1 / sqrt(1 + law[i, 2 * n + 1] * e[i])


@borrowing
def _add_step(
    system: Floats, order: Floats, weight: Floats, law: Floats, lower: Floats, e: Floats
) -> None:
    """Multiply a system by the step from the deviations e, and by the terms that it shares."""
    n = len(law)
    for m in range(n):
        j = int(order[m])
        mean, tightening = _step_from(law, e, j)
        for k in range(n):
            i = int(order[k])
            precision = weight[i, j] * tightening * _step_from(law, e, i)[1]
            system[k, m] += precision
            system[k, n] += precision * mean - lower[i, j] * e[j]


@borrowing
def _add_step_adjoint(
    message_bar: Floats,
    weight: Floats,
    law: Floats,
    lower: Floats,
    e: Floats,
    bars: tuple[Floats, Floats, Floats],
    work: Floats,
) -> None:
    """Add to the cotangents of the law, `lower` and e. The system's are those of its message."""
    n, (law_bar, lower_bar, e_bar) = len(law), bars
    weight_bar, weighted = work[0, :n, :n], work[1, :n, :n]
    for i in range(n):
        mean, tightening = _step_from(law, e, i)
        pull_bar, mean_bar, growth_bar = -2 * message_bar[i, n], 0.0, 0.0
        for j in range(n):
            other_mean, other_tightening = _step_from(law, e, j)
            both, other_pull_bar = tightening * other_tightening, -2 * message_bar[j, n]
            precision_bar = message_bar[i, j] + (pull_bar * other_mean + other_pull_bar * mean) / 2
            weight_bar[i, j] = precision_bar * both
            mean_bar += weight[i, j] * both * other_pull_bar
            growth_bar -= weight_bar[i, j] * weight[i, j] * tightening**2
        law_bar[i, n] += mean_bar
        law_bar[i, 2 * n + 1] += growth_bar * e[i]
        e_bar[i] += growth_bar * law[i, 2 * n + 1]
        for j in range(n):
            law_bar[i, j] += mean_bar * e[j]
            lower_bar[i, j] -= pull_bar * e[j]
            e_bar[j] += mean_bar * law[i, j] - pull_bar * lower[i, j]
    _product(weighted, 1.0, weight, weight_bar, False)
    _product(law_bar[:, n + 1 : 2 * n + 1], -1.0, weighted, weight, True)


@borrowing
def _eliminate(system: Floats, n: int) -> None:
    """Integrate the later factors out of each row, which then gives its law given the earlier."""
    for k in range(n - 1, 0, -1):
        for i in range(k):
            ratio = system[k, i] / system[k, k]
            system[i, n] -= ratio * system[k, n]
            for j in range(i + 1):
                system[i, j] -= ratio * system[k, j]


@borrowing
def _eliminate_adjoint(system: Floats, bar: Floats, n: int) -> None:
    for k in range(1, n):
        for i in range(k):
            ratio, ratio_bar = system[k, i] / system[k, k], -bar[i, n] * system[k, n]
            bar[k, n] -= ratio * bar[i, n]
            for j in range(i + 1):
                ratio_bar -= bar[i, j] * system[k, j]
                bar[k, j] -= ratio * bar[i, j]
            bar[k, i] += ratio_bar / system[k, k]
            bar[k, k] -= ratio_bar * ratio / system[k, k]


@borrowing
def _law_of_draw(system: Floats, order: Floats, e: Floats, k: int, centre: float) -> Step:
    """The k-th factor's law given the earlier, less the expansion of ``log(v) / 2``."""
    pull, slope = system[k, len(e)], 0.5 / centre
    for m in range(k):
        pull -= system[k, m] * e[int(order[m])]
    spread = 1 / (system[k, k] - slope / centre)
    return centre + spread * (pull - slope), 0.0, 0.0, spread


@inlined
def _draw_adjoint(
    law: Step, centre: float, z: float, bend: float, v_bar: float, jacobian_bar: float
) -> tuple[float, float, float]:
    """Pull one draw's cotangents back to its linear term, its precision and its z."""
    mean, weight, _ = step(0.0, 0.0, 0.0, law, bend)
    sd = 1 / sqrt(weight)
    _, v_x, bending = variance(mean + sd * z, bend)
    x_bar = v_bar * v_x + jacobian_bar * bending
    bars = x_bar, -0.5 * (x_bar * sd * z + jacobian_bar) / weight, 0.0
    mean_bar, _, _, spread_bar = step_adjoint(0.0, 0.0, 0.0, law, bend, bars)[1]
    move, spread = law[0] - centre, law[3]
    return mean_bar * spread, -spread * (spread_bar * spread + mean_bar * move), x_bar * sd


@kernel
def smooth_factors(
    g: Floats,
    diagonal: Floats,
    lower: Floats,
    laws: Floats,
    first: Floats,
    given: Floats,
    reference: Floats,
    bends: Floats,
    inverse: bool,
    factors: Factors,
) -> tuple[Floats, Floats, Floats]:
    """Map the `given` z to v, or v to z if `inverse`.

    Also returns the log of dv/dz as an array of one, and a tape for the adjoint.
    """
    n, size = len(factors), len(given) // len(factors)
    if not len(given) == len(g) == reference.shape[1] == len(laws) + n:
        raise ValueError("The data changed length after the model was built. Build a new model.")
    steps, couplings = laws.reshape(size - 1, n, 2 * n + 2), lower.reshape(size, n, n)
    orders, blocks = reference[0].reshape(size, n), diagonal.reshape(size, n, n)
    tape, work = np.zeros((size, TAPE_BLOCKS, n + 1, n + 1)), np.empty((2, n + 1, n + 1))
    for t in range(size - 1, -1, -1):
        _add(tape[t, _MESSAGE, :n, :n], 1.0, blocks[t])
        for i in range(n):
            tape[t, _MESSAGE, i, n] -= g[t * n + i]
        if t > 0:
            _pass_message(tape, t, steps[t - 1], couplings[t], work)
    for i in range(n):
        tape[0, _MESSAGE, i, i] += first[n + i]
        tape[0, _MESSAGE, i, n] -= first[n + i] * first[i]

    out, e, log_jacobian = np.empty_like(given), np.empty(n), np.zeros(1)
    for t in range(size):
        system, order, stretch = tape[t, _SYSTEM], orders[t], 1.0
        for k in range(n):
            system[k, n] = -tape[t, _MESSAGE, int(order[k]), n]
            for m in range(n):
                system[k, m] = tape[t, _MESSAGE, int(order[k]), int(order[m])]
        if t > 0:
            _add_step(system, order, tape[t, _WEIGHT], steps[t - 1], couplings[t], e)
        _eliminate(system, n)
        for k in range(n):
            i = int(order[k])
            at, bend = t * n + i, bends[i]
            law = _law_of_draw(system, order, e, k, reference[1, at])
            mean, weight, _ = step(0.0, 0.0, 0.0, law, bend)
            sd = 1 / sqrt(weight)
            x = coordinate(given[at], bend) if inverse else mean + sd * given[at]
            v, v_x, _ = variance(x, bend)
            out[at], e[i] = (x - mean) / sd if inverse else v, v - reference[1, at]
            system[n, k] = given[at]  # the spare row keeps z for the adjoint
            stretch *= v_x * sd
        log_jacobian[0] += log(stretch)
    return out, log_jacobian, tape.reshape(size, -1)


@kernel
def smooth_factors_adjoint(
    lower: Floats,
    laws: Floats,
    first: Floats,
    reference: Floats,
    bends: Floats,
    v: Floats,
    flat_tape: Floats,
    v_bar: Floats,
    log_jacobian_bar: Floats,
    factors: Factors,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Pull cotangents of `smooth_factors`' v and log Jacobian back to g, ..., first and z."""
    n, size = len(factors), len(flat_tape)
    steps, couplings = laws.reshape(size - 1, n, 2 * n + 2), lower.reshape(size, n, n)
    orders, e = reference[0].reshape(size, n), (v - reference[1]).reshape(size, n)
    tape, work = flat_tape.reshape(size, TAPE_BLOCKS, n + 1, n + 1), np.empty((2, n + 1, n + 1))
    laws_bar, lower_bar = np.zeros((size - 1, n, 2 * n + 2)), np.zeros((size, n, n))
    messages_bar, bar = np.zeros((size, n + 1, n + 1)), np.empty((n, n + 1))
    e_bar, z_bar = v_bar.copy().reshape(size, n), np.empty_like(v)
    for t in range(size - 1, -1, -1):
        system, order, message_bar = tape[t, _SYSTEM], orders[t], messages_bar[t]
        for k in range(n - 1, -1, -1):
            i = int(order[k])
            centre = reference[1, t * n + i]
            law = _law_of_draw(system, order, e[t], k, centre)
            bar[k, n], bar[k, k], z_bar[t * n + i] = _draw_adjoint(
                law, centre, system[n, k], bends[i], e_bar[t, i], log_jacobian_bar[0]
            )
            for m in range(k):
                bar[k, m] = -bar[k, n] * e[t, int(order[m])]
                e_bar[t, int(order[m])] -= bar[k, n] * system[k, m]
        _eliminate_adjoint(system, bar, n)
        # A message's cotangent is symmetric, so each of two mirrored elements takes half.
        for k in range(n):
            i = int(order[k])
            message_bar[i, i] = bar[k, k]
            message_bar[i, n] = message_bar[n, i] = -bar[k, n] / 2
            for m in range(k):
                message_bar[i, int(order[m])] = message_bar[int(order[m]), i] = bar[k, m] / 2
        if t > 0:
            weight, bars = tape[t, _WEIGHT, :n, :n], (laws_bar[t - 1], lower_bar[t], e_bar[t - 1])
            _add_step_adjoint(message_bar, weight, steps[t - 1], couplings[t], e[t - 1], bars, work)

    g_bar, diagonal_bar, first_bar = np.empty_like(v), np.zeros((size, n, n)), np.empty_like(first)
    for t in range(size):
        if t > 0:
            _pass_message_adjoint(tape, t, messages_bar, laws_bar[t - 1], lower_bar[t], work)
        _add(diagonal_bar[t], 1.0, messages_bar[t])
        for i in range(n):
            g_bar[t * n + i] = -2 * messages_bar[t, i, n]
    for i in range(n):
        first_bar[i] = g_bar[i] * first[n + i]
        first_bar[n + i] = g_bar[i] * first[i] + diagonal_bar[0, i, i]
    laws_bar_by_row = laws_bar.reshape(laws.shape)
    return g_bar, diagonal_bar.ravel(), lower_bar.ravel(), laws_bar_by_row, first_bar, z_bar
