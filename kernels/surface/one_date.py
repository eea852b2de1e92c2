"""One date of surface errors: their law given the earlier dates, and what they leave for the next.

With shapes h that all expiries share, and an expiry's own level and skew g = (1, z),

    error = h . (common + a) + g . (own + b) + weekend * calendar + noise.

`common` and `own` are known from earlier dates. The moves a and b and the noise are independent
normals, times the date's scale. Over a gap, a coefficient with the size s keeps the share
``keep = 2^(-gap / half life)``, and its move has the variance ``s^2 (1 - keep^2)``. The date hands
on each coefficient plus its move's mean given the errors.

The moves' precision is an arrow: a small block for each expiry, joined only through the common
one. Eliminating those blocks makes the cost linear in the quotes and in the expiries.
"""

from math import exp, log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import borrowing, helper

type Floats = NDArray[np.float64]

SHAPES = 4
# The columns of `Layout.quotes`, which begin with the shapes.
Z, SPREAD, CALENDAR = 0, SHAPES, SHAPES + 1
# The columns of `Layout.chains` and `Layout.dates`.
START, STOP, GAP = range(3)
SLOT = SCALE = 3
# The parameters, which begin with the sizes of the common shapes and then of the two own ones.
DAYS, OWN_DAYS, NOISE, SPREAD_SHARE, WEEKEND = range(SHAPES + 2, SHAPES + 7)
# A state holds the common coefficients, and then two for each slot.


class Layout(NamedTuple):
    """Where quotes stand. A chain is one expiry on one date. Gaps are in trading days."""

    quotes: Floats
    """The shapes, half the bid-ask spread, and what counting trading days would add."""
    chains: Floats
    """The range of its quotes, the gap since its slot was last quoted, and that slot."""
    dates: Floats
    """The range of its chains, the gap since the last date, and its scale."""


class Work(NamedTuple):
    """What `factor` and then `absorb` find, for each quote, chain and date."""

    weight: Floats
    own_keep: Floats
    own_precision: Floats
    own_inverse: Floats
    lean: Floats
    """How far a chain's own move gives way to the common one."""
    keep: Floats
    precision: Floats
    inverse: Floats
    log_determinant: Floats

    residual: Floats
    own_mean: Floats
    own_move: Floats
    mean: Floats
    move: Floats
    square: Floats
    """The errors' squared distance from their mean, in their covariance and the date's scale."""


# The numbers that a `Work` holds for each row of a `Layout`'s tables.
PER_QUOTE, PER_CHAIN, PER_DATE = 2, 11 + 2 * SHAPES, 3 + SHAPES * (3 + SHAPES)


@helper
def new_room(layout: Layout) -> Floats:
    """One array for a whole `Work`, so that an Op can hand it to its gradient."""
    quotes, chains, dates = len(layout.quotes), len(layout.chains), len(layout.dates)
    return np.empty(PER_QUOTE * quotes + PER_CHAIN * chains + PER_DATE * dates)


@helper
def work_in(room: Floats, layout: Layout) -> Work:
    quotes, chains, dates = len(layout.quotes), len(layout.chains), len(layout.dates)
    chains_start, dates_start = PER_QUOTE * quotes, len(room) - PER_DATE * dates
    of_chains = room[chains_start:dates_start].reshape(PER_CHAIN, chains)
    of_dates = room[dates_start:].reshape(PER_DATE, dates)
    of_shapes = of_dates[3:].reshape(3 + SHAPES, dates, SHAPES)
    return Work(
        weight=room[:quotes],
        residual=room[quotes:chains_start],
        own_keep=of_chains[0],
        own_precision=of_chains[1:3].reshape(chains, 2),
        own_mean=of_chains[3:5].reshape(chains, 2),
        own_move=of_chains[5:7].reshape(chains, 2),
        own_inverse=of_chains[7:11].reshape(chains, 2, 2),
        lean=of_chains[11:].reshape(chains, 2, SHAPES),
        keep=of_dates[0],
        log_determinant=of_dates[1],
        square=of_dates[2],
        precision=of_shapes[0],
        mean=of_shapes[1],
        move=of_shapes[2],
        inverse=of_shapes[3:].reshape(dates, SHAPES, SHAPES),
    )


@helper
def new_work(layout: Layout) -> Work:
    return work_in(new_room(layout), layout)


@helper
def new_state(layout: Layout) -> Floats:
    return np.zeros(SHAPES + 2 + 2 * int(layout.chains[:, SLOT].max()))


@borrowing
def span(table: Floats, row: int) -> range:
    """A date's chains, or a chain's quotes."""
    return range(int(table[row, START]), int(table[row, STOP]))


@borrowing
def quotes_of(layout: Layout, t: int) -> tuple[int, int]:
    """The range of a date's quotes."""
    first, last = int(layout.dates[t, START]), int(layout.dates[t, STOP]) - 1
    return int(layout.chains[first, START]), int(layout.chains[last, STOP])


@borrowing
def place_of(chains: Floats, c: int) -> int:
    """Where a chain's own coefficients stand in a state."""
    return SHAPES + 2 * int(chains[c, SLOT])


@borrowing
def kept(gap: float, half_life: float) -> float:
    return exp(-log(2.0) * gap / half_life)


@borrowing
def shaped(quotes: Floats, i: int, common: Floats, t: int, own: Floats, c: int) -> float:
    """What a date's and a chain's coefficients give for one quote."""
    total = own[c, 0] + own[c, 1] * quotes[i, Z]
    for j in range(SHAPES):
        total += quotes[i, j] * common[t, j]
    return total


@borrowing
def weigh(layout: Layout, t: int, parameters: Floats, work: Work) -> None:
    """The precisions of the noise and the moves, and the shares that are kept."""
    quotes, chains, weight = layout.quotes, layout.chains, work.weight
    keep = work.keep[t] = kept(layout.dates[t, GAP], parameters[DAYS])
    for j in range(SHAPES):
        work.precision[t, j] = 1 / (parameters[j] ** 2 * (1 - keep**2))
    for c in span(layout.dates, t):
        keep = work.own_keep[c] = kept(chains[c, GAP], parameters[OWN_DAYS])
        for j in range(2):
            work.own_precision[c, j] = 1 / (parameters[SHAPES + j] ** 2 * (1 - keep**2))
    floor, share = parameters[NOISE], parameters[SPREAD_SHARE]
    for i in range(*quotes_of(layout, t)):
        weight[i] = 1 / (floor**2 + (share * quotes[i, SPREAD]) ** 2)


@borrowing
def factor(layout: Layout, t: int, parameters: Floats, work: Work) -> None:
    """All that does not depend on the errors."""
    weigh(layout, t, parameters, work)
    quotes, weight, lean, common = layout.quotes, work.weight, work.lean, work.inverse
    total = 0.0
    for j in range(SHAPES):
        for k in range(SHAPES):
            common[t, j, k] = work.precision[t, j] * (j == k)
    for c in span(layout.dates, t):
        level, cross, skew = work.own_precision[c, 0], 0.0, work.own_precision[c, 1]
        for j in range(SHAPES):
            lean[c, 0, j] = lean[c, 1, j] = 0.0
        for i in span(layout.chains, c):
            w, z = weight[i], quotes[i, Z]
            level += w
            cross += w * z
            skew += w * z * z
            total -= log(w)
            for j in range(SHAPES):
                weighted = w * quotes[i, j]
                lean[c, 0, j] += weighted
                lean[c, 1, j] += weighted * z
                for k in range(j + 1):
                    common[t, j, k] += weighted * quotes[i, k]
        determinant = level * skew - cross**2
        total += log(determinant / (work.own_precision[c, 0] * work.own_precision[c, 1]))
        first, mixed, second = skew / determinant, -cross / determinant, level / determinant
        work.own_inverse[c, 0, 0], work.own_inverse[c, 1, 1] = first, second
        work.own_inverse[c, 0, 1] = work.own_inverse[c, 1, 0] = mixed
        for j in range(SHAPES):
            on_level, on_skew = lean[c, 0, j], lean[c, 1, j]
            lean[c, 0, j] = first * on_level + mixed * on_skew
            lean[c, 1, j] = mixed * on_level + second * on_skew
            for k in range(j + 1):
                common[t, j, k] -= on_level * lean[c, 0, k] + on_skew * lean[c, 1, k]
    determinant = _invert(common, t)
    for j in range(SHAPES):
        determinant /= work.precision[t, j]
    work.log_determinant[t] = total + log(determinant)


@borrowing
def _invert(matrices: Floats, t: int) -> float:
    """Invert a positive matrix in place from its lower triangle, and return its determinant."""
    for j in range(SHAPES):
        for k in range(j):
            matrices[t, k, j] = matrices[t, j, k]
    determinant = 1.0
    for j in range(SHAPES):
        pivot, matrices[t, j, j] = matrices[t, j, j], 1.0
        determinant *= pivot if pivot > 0 else np.nan
        for k in range(SHAPES):
            matrices[t, j, k] /= pivot
        for row in range(SHAPES):
            if row != j:
                share, matrices[t, row, j] = matrices[t, row, j], 0.0
                for k in range(SHAPES):
                    matrices[t, row, k] -= share * matrices[t, j, k]
    return determinant


@borrowing
def solve(layout: Layout, t: int, work: Work, pull: Floats, common: Floats, own: Floats) -> None:
    """Apply the moves' covariance, given the errors, to `pull` and the date's rows of `own`.

    The results are written to the date's rows of `common` and `own`.
    """
    lean, inverse = work.lean, work.own_inverse
    for c in span(layout.dates, t):
        for j in range(SHAPES):
            pull[j] -= lean[c, 0, j] * own[c, 0] + lean[c, 1, j] * own[c, 1]
    for j in range(SHAPES):
        common[t, j] = 0.0
        for k in range(SHAPES):
            common[t, j] += work.inverse[t, j, k] * pull[k]
    for c in span(layout.dates, t):
        on_level, on_skew = own[c, 0], own[c, 1]
        for m in range(2):
            own[c, m] = inverse[c, m, 0] * on_level + inverse[c, m, 1] * on_skew
            for j in range(SHAPES):
                own[c, m] -= lean[c, m, j] * common[t, j]


@borrowing
def move_variance(work: Work, t: int, c: int, level: float, skew: float, shapes: Floats) -> float:
    """Given the errors, of a sum of a chain's moves and the common ones. It spoils `shapes`."""
    own = work.own_inverse
    total = own[c, 0, 0] * level**2 + 2 * own[c, 0, 1] * level * skew + own[c, 1, 1] * skew**2
    for j in range(SHAPES):
        shapes[j] -= level * work.lean[c, 0, j] + skew * work.lean[c, 1, j]
        total += work.inverse[t, j, j] * shapes[j] ** 2
        for k in range(j):
            total += 2 * work.inverse[t, j, k] * shapes[j] * shapes[k]
    return total


@borrowing
def expect(layout: Layout, t: int, state: Floats, work: Work) -> None:
    """What a state leaves to this date, after `weigh`."""
    for j in range(SHAPES):
        work.mean[t, j] = work.keep[t] * state[j]
    for c in span(layout.dates, t):
        for j in range(2):
            work.own_mean[c, j] = work.own_keep[c] * state[place_of(layout.chains, c) + j]


@borrowing
def absorb(
    layout: Layout, t: int, errors: Floats, parameters: Floats, state: Floats, work: Work
) -> float:
    """Move a state on by the date's own errors, after `factor`.

    Returns half the log determinant of their covariance.
    """
    quotes, weight, residual, own_move = layout.quotes, work.weight, work.residual, work.own_move
    mean, own_mean, move = work.mean, work.own_mean, work.move
    scale, (start, stop) = layout.dates[t, SCALE], quotes_of(layout, t)
    expect(layout, t, state, work)
    pull = state[:SHAPES]  # which the new coefficients replace below
    pull[:] = 0.0
    for c in span(layout.dates, t):
        on_level = on_skew = 0.0
        for i in span(layout.chains, c):
            residual[i] = errors[i - start] - shaped(quotes, i, mean, t, own_mean, c)
            residual[i] -= parameters[WEEKEND] * quotes[i, CALENDAR]
            weighted = weight[i] * residual[i]
            on_level += weighted
            on_skew += weighted * quotes[i, Z]
            for j in range(SHAPES):
                pull[j] += weighted * quotes[i, j]
        own_move[c, 0], own_move[c, 1] = on_level, on_skew
    solve(layout, t, work, pull, move, own_move)

    square = 0.0
    for j in range(SHAPES):
        square += work.precision[t, j] * move[t, j] ** 2
        state[j] = mean[t, j] + move[t, j]
    for c in span(layout.dates, t):
        for j in range(2):
            square += work.own_precision[c, j] * own_move[c, j] ** 2
            state[place_of(layout.chains, c) + j] = own_mean[c, j] + own_move[c, j]
        for i in span(layout.chains, c):
            residual[i] -= shaped(quotes, i, move, t, own_move, c)
            square += weight[i] * residual[i] ** 2
    work.square[t] = square / scale**2
    return work.log_determinant[t] / 2 + (stop - start) * log(scale)
