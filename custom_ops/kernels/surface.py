"""The density of pricing errors that persist and leave the market's level to the variance.

A date's n errors e, less the weekend's effect, are split in two.

- Their *level* is the weighted mean ``w . e``. It is normal, with the variance
  ``scale^2 NOISE + field^2 FLOOR``.
- Their *contrasts* are what is left once any common constant is removed. Over each quote's noise,
  they are ``y = (e - mean) / noise``, where the mean is weighted by precision. They are jointly
  Student-t around what a *state* x predicts, which sums up the earlier dates.

Each date has orthonormal directions U[j] in which a smooth surface can lie. In those, y misses
its prediction by ``u[j] = U[j] . y - A[j] . x``, with the squared scale
``D[j] = field^2 eigenvalue[j] + scale^2``. In all others it has the scale `scale`. The state then
gains ``C[j] field^2 u[j] / D[j]``, and fades until the next date.

That is Kalman's filter with the state's covariance tabulated beforehand, so the density is one
linear pass. It is normalised whatever the tables hold, since each date is given those before it.

Arguments shared by the kernels:

parameters : (4,)
    field, scale, weekend and the degrees of freedom.
quotes : (4, N)
    In rows: one over the noise; w; the first row scaled to the length 1 on each date; and the
    weekend's effect when that parameter is 1.
dates : (T, 8)
    Its columns are named below.
blocks : (slots * SLOT,)
    For each date: how far the state fades before it, its eigenvalues, and then U, A and C of each
    direction in turn. Each of those vectors is padded with zeros to whole slots.
"""

from math import lgamma, log, log1p, pi, sqrt

import numpy as np
from numpy.typing import NDArray

from custom_ops.kernels.compiling import borrowing, helper, kernel
from custom_ops.kernels.vector.lanes import WIDTH, as_complex, load, store, total
from custom_ops.kernels.vector.lanes import sqrt as roots

type Floats = NDArray[np.float64]

SLOT = 2 * WIDTH
START, COUNT, RANK, BLOCK, STATE, NOISE, FLOOR, LOG_SIZE = range(8)
"""A date's first quote, its numbers of quotes and of directions, its first slot in `blocks`, the
slots of a state, the two shares of the level's variance, and the log of the Jacobian of y."""
TIGHTNESS, WEIGHT, CONSTANT, CALENDAR = range(4)
LOGP, SQUARE, LEVEL = range(3)
"""What is found of each date: its log density, the contrasts' squared distance, and the level over
its standard deviation."""

_NUDGE = 1e-4


@borrowing
def _dot(blocks: Floats, at: int, x: Floats, slots: int) -> float:
    """Of x and the vector that starts at this slot."""
    first, second = load(blocks, at), load(x, 0)
    sums = as_complex(first.real * second.real, first.imag * second.imag)
    for i in range(1, slots):
        first, second = load(blocks, at + i), load(x, i)
        sums += as_complex(first.real * second.real, first.imag * second.imag)
    return total(sums.real + sums.imag)


@borrowing
def _add(x: Floats, times: float, blocks: Floats, at: int, slots: int) -> None:
    """Add a multiple of the vector that starts at this slot to x."""
    for i in range(slots):
        store(x, i, load(x, i) + times * load(blocks, at + i))


@borrowing
def _fade(state: Floats, blocks: Floats, date: Floats) -> None:
    for i in range(int(date[STATE])):
        x, kept = load(state, i), load(blocks, int(date[BLOCK]) + i)
        store(state, i, as_complex(x.real * kept.real, x.imag * kept.imag))


@borrowing
def _places(date: Floats) -> tuple[int, int, int, int, int]:
    """The slots of a date's quotes and of a state, where its eigenvalues and its first direction
    start, and its number of directions."""
    wide, deep, rank = -(-int(date[COUNT]) // SLOT), int(date[STATE]), int(date[RANK])
    values = int(date[BLOCK]) + deep
    return wide, deep, values, values - (-rank // SLOT), rank


@borrowing
def _tighten(out: Floats, parameters: Floats, blocks: Floats, values: int, rank: int) -> float:
    """Write one over each direction's scale. Returns the log of their volume over the noise's."""
    ratio, scale, logs = (parameters[0] / parameters[1]) ** 2, parameters[1], 0.0
    for i in range(-(-rank // SLOT)):
        squares = ratio * load(blocks, values + i) + complex(1, 1)
        real, imag = scale * roots(squares.real), scale * roots(squares.imag)
        store(out, i, as_complex(1 / real, 1 / imag))
        products = squares.real * squares.imag
        logs += log(products[0] * products[1] * products[2] * products[3])
    return logs / 2


@borrowing
def _contrasts(
    given: Floats,
    out: Floats,
    state: Floats,
    parameters: Floats,
    date: Floats,
    blocks: Floats,
    work: Floats,
    inverse: bool,
) -> float:
    """Map a date's y to shocks of unit scale, or the reverse, and update the state.

    Returns the log of the contrasts' volume.
    """
    wide, deep, values, first, rank = _places(date)
    field, scale = parameters[0] ** 2, parameters[1]
    usual, length = scale if inverse else 1 / scale, wide + 2 * deep
    seen, expected, tightness = work[0], work[1], work[2]
    _fade(state, blocks, date)
    # In loops of their own, so that the processor can work on several directions at once.
    for j in range(rank):
        seen[j] = _dot(blocks, first + j * length, given, wide)
        expected[j] = _dot(blocks, first + j * length + wide, state, deep)
    log_volume = _tighten(tightness, parameters, blocks, values, rank)
    for i in range(wide):
        store(out, i, usual * load(given, i))
    for j in range(rank):
        shock = seen[j] if inverse else (seen[j] - expected[j]) * tightness[j]
        new = expected[j] + shock / tightness[j] if inverse else shock
        _add(out, new - usual * seen[j], blocks, first + j * length, wide)
        _add(state, field * shock * tightness[j], blocks, first + j * length + wide + deep, deep)
    return log_volume


@borrowing
def _level_variance(parameters: Floats, date: Floats) -> float:
    return parameters[1] ** 2 * date[NOISE] + parameters[0] ** 2 * date[FLOOR]


@helper
def _room(dates: Floats) -> Floats:
    """Five vectors as long as any date's quotes."""
    return np.zeros((5, int(dates[:, COUNT].max()) + SLOT))


@borrowing
def _follow(
    given: Floats,
    out: Floats,
    found: Floats,
    state: Floats,
    parameters: Floats,
    tables: tuple[Floats, Floats, Floats],
    room: Floats,
    inverse: bool,
) -> None:
    """One series of errors to its shocks, or the reverse. The state and `found` are filled in."""
    (quotes, dates, blocks), y, shocks, work = tables, room[0], room[1], room[2:]
    weekend, df = parameters[2], parameters[3]
    log_scale, of_df = log(parameters[1] * sqrt(pi * df)), lgamma(df / 2)
    for t in range(len(dates)):
        date = dates[t]
        start, count = int(date[START]), int(date[COUNT])
        own, level, along = start - int(dates[0, START]), 0.0, 0.0
        variance = _level_variance(parameters, date)
        for i in range(count):
            y[i] = given[own + i]
            if not inverse:
                y[i] -= weekend * quotes[CALENDAR, start + i]
                level += y[i] * quotes[WEIGHT, start + i]
                y[i] *= quotes[TIGHTNESS, start + i]
            along += y[i] * quotes[CONSTANT, start + i]
        for i in range(count):
            y[i] -= along * quotes[CONSTANT, start + i]
        for i in range(count, count + SLOT):
            y[i] = 0.0
        log_volume = _contrasts(y, shocks, state, parameters, date, blocks, work, inverse)
        if inverse:
            level = along * sqrt(variance)
            for i in range(count):
                shocks[i] /= quotes[TIGHTNESS, start + i]
                level -= shocks[i] * quotes[WEIGHT, start + i]
            for i in range(count):
                out[own + i] = shocks[i] + level + weekend * quotes[CALENDAR, start + i]
            continue
        square, level = _dot(shocks, 0, shocks, -(-count // SLOT)), level / sqrt(variance)
        for i in range(count):
            out[own + i] = shocks[i] + level * quotes[CONSTANT, start + i]
        shape = (df + count - 1) / 2
        of_contrasts = lgamma(shape) - of_df - shape * log1p(square / df)
        of_contrasts -= date[LOG_SIZE] + log_volume + (count - 1) * log_scale
        found[LOGP, t] = of_contrasts - (level**2 + log(2 * pi * variance)) / 2
        found[SQUARE, t], found[LEVEL, t] = square, level


@kernel
def follow(
    given: Floats,
    parameters: Floats,
    states: Floats,
    quotes: Floats,
    dates: Floats,
    blocks: Floats,
    inverse: bool,
) -> tuple[Floats, Floats]:
    """Map rows of errors on these dates to shocks, or the reverse, and update the `states`.

    Each row has its own parameters and state. A date has a shock for each quote. Their component
    along CONSTANT is the level's, and is standard normal. The rest are the contrasts'. Unless
    `inverse`, the second result has what is found of each date, as (row, 3, date).
    """
    if given.shape[1] != dates[:, COUNT].sum():
        raise ValueError("The data changed length after the model was built. Build a new model.")
    out, found, room = np.empty_like(given), np.zeros((len(given), 3, len(dates))), _room(dates)
    tables = quotes, dates, blocks
    for k in range(len(given)):
        _follow(given[k], out[k], found[k], states[k], parameters[k], tables, room, inverse)
    return out, found


@kernel
def follow_all(
    given: Floats, parameters: Floats, quotes: Floats, dates: Floats, blocks: Floats, inverse: bool
) -> tuple[Floats, Floats]:
    """`follow` for one series, from the first date on."""
    if len(given) != quotes.shape[1]:
        raise ValueError("The data changed length after the model was built. Build a new model.")
    out, found = np.empty_like(given), np.zeros((3, len(dates)))
    state, tables = np.zeros(int(dates[0, STATE]) * SLOT), (quotes, dates, blocks)
    _follow(given, out, found, state, parameters, tables, _room(dates), inverse)
    return out, found


@borrowing
def _contrasts_adjoint(
    shocks: Floats,
    y_bar: Floats,
    state_bar: Floats,
    parameters: Floats,
    date: Floats,
    blocks: Floats,
    work: Floats,
    square_bar: float,
    log_volume_bar: float,
) -> tuple[float, float]:
    """Fill `y_bar`, take `state_bar` a date back, and return the cotangents of both squared sizes.

    The volume here includes that of the noise.
    """
    wide, deep, values, first, rank = _places(date)
    field, scale = parameters[0] ** 2, parameters[1]
    seen, pulls, tightness, length = work[0], work[1], work[2], wide + 2 * deep
    rest, field_bar, noise_bar = _dot(shocks, 0, shocks, wide), 0.0, 0.0
    for j in range(rank):
        seen[j] = _dot(blocks, first + j * length, shocks, wide)
        pulls[j] = _dot(blocks, first + j * length + wide + deep, state_bar, deep)
    _tighten(tightness, parameters, blocks, values, rank)
    usual = 2 * square_bar / scale
    for i in range(wide):
        store(y_bar, i, usual * load(shocks, i))
    for j in range(rank):
        shock, pull = seen[j], pulls[j] * tightness[j]
        miss_bar = (2 * square_bar * shock + pull * field) * tightness[j]
        _add(y_bar, miss_bar - usual * shock, blocks, first + j * length, wide)
        _add(state_bar, -miss_bar, blocks, first + j * length + wide, deep)
        bar = (log_volume_bar / 2 - (square_bar * shock + pull * field) * shock) * tightness[j] ** 2
        field_bar += pull * shock + bar * blocks[values * SLOT + j]
        noise_bar, rest = noise_bar + bar, rest - shock**2
    _fade(state_bar, blocks, date)
    others = date[COUNT] - 1 - rank
    return field_bar, noise_bar + (log_volume_bar * others / 2 - square_bar * rest) / scale**2


@borrowing
def _digamma(x: float) -> float:
    return (lgamma(x * (1 + _NUDGE)) - lgamma(x * (1 - _NUDGE))) / (2 * _NUDGE * x)


@kernel
def follow_all_adjoint(
    shocks: Floats,
    found: Floats,
    parameters: Floats,
    quotes: Floats,
    dates: Floats,
    blocks: Floats,
    logp_bar: Floats,
) -> tuple[Floats, Floats]:
    """Pull the cotangent of each date's log density back to the errors and the parameters."""
    room, state_bar = _room(dates), np.zeros(int(dates[0, STATE]) * SLOT)
    own, y_bar, work, df = room[0], room[1], room[2:], parameters[3]
    errors_bar, bars, of_df = np.empty_like(shocks), np.zeros(4), _digamma(df / 2)
    for t in range(len(dates) - 1, -1, -1):
        date, bar, square, level = dates[t], logp_bar[t], found[SQUARE, t], found[LEVEL, t]
        start, count = int(date[START]), int(date[COUNT])
        for i in range(count):
            own[i] = shocks[start + i] - level * quotes[CONSTANT, start + i]
        for i in range(count, count + SLOT):
            own[i] = 0.0
        shape, variance = (df + count - 1) / 2, _level_variance(parameters, date)
        square_bar = -bar * shape / (df + square)
        field_bar, noise_bar = _contrasts_adjoint(
            own, y_bar, state_bar, parameters, date, blocks, work, square_bar, -bar
        )
        level_bar, variance_bar = -bar * level / sqrt(variance), bar * (level**2 - 1) / variance / 2
        for i in range(start, start + count):
            errors_bar[i] = y_bar[i - start] * quotes[TIGHTNESS, i] + level_bar * quotes[WEIGHT, i]
            bars[2] -= errors_bar[i] * quotes[CALENDAR, i]
        bars[0] += 2 * parameters[0] * (field_bar + variance_bar * date[FLOOR])
        bars[1] += 2 * parameters[1] * (noise_bar + variance_bar * date[NOISE])
        in_df = _digamma(shape) - of_df - log1p(square / df) - (count - 1) / df
        bars[3] += bar * in_df / 2 - square_bar * square / df
    return errors_bar, bars
