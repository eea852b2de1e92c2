"""Surface errors on all of a panel's dates. See `one_date` for the law and the arguments.

A panel's *shocks* are those of every quote's noise, then two for each chain, then each date's.
"""

from math import log, sqrt

import numpy as np

from custom_ops.kernels.compiling import borrowing, helper, kernel
from custom_ops.kernels.surface.one_date import (
    CALENDAR,
    DAYS,
    GAP,
    NOISE,
    OWN_DAYS,
    SCALE,
    SHAPES,
    SLOT,
    SPREAD,
    SPREAD_SHARE,
    WEEKEND,
    Floats,
    Layout,
    Work,
    Z,
    absorb,
    expect,
    factor,
    move_variance,
    new_room,
    new_state,
    new_work,
    place_of,
    quotes_of,
    shaped,
    solve,
    span,
    weigh,
    work_in,
)


@helper
def _run(layout: Layout, errors: Floats, parameters: Floats, state: Floats, work: Work) -> Floats:
    """Do the work of every date. Returns half the log determinant of each one's covariance."""
    if len(errors) != len(layout.quotes):
        raise ValueError("Surface errors need one value for each quote of their layout")
    log_sizes = np.empty(len(layout.dates))
    for t in range(len(layout.dates)):
        start, stop = quotes_of(layout, t)
        factor(layout, t, parameters, work)
        log_sizes[t] = absorb(layout, t, errors[start:stop], parameters, state, work)
    return log_sizes


@kernel
def distances(
    errors: Floats, parameters: Floats, quotes: Floats, chains: Floats, dates: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each date's `Work.square`, half the log determinant of its covariance, and all the work."""
    layout = Layout(quotes, chains, dates)
    room = new_room(layout)
    work = work_in(room, layout)
    log_sizes = _run(layout, errors, parameters, new_state(layout), work)
    return work.square.copy(), log_sizes, room


@kernel
def final_state(
    errors: Floats, parameters: Floats, quotes: Floats, chains: Floats, dates: Floats
) -> Floats:
    """What these `dates` leave to later ones. The other tables may go on."""
    layout = Layout(quotes[: len(errors)], chains, dates)
    state = new_state(layout)
    _run(layout, errors, parameters, state, new_work(layout))
    return state


@kernel
def least_shocks(
    errors: Floats, parameters: Floats, quotes: Floats, chains: Floats, dates: Floats
) -> Floats:
    """The smallest shocks that give these errors."""
    layout = Layout(quotes, chains, dates)
    work = new_work(layout)
    _run(layout, errors, parameters, new_state(layout), work)
    shocks = np.empty(len(quotes) + 2 * len(chains) + SHAPES * len(dates))
    of_noise, own, common = _parts(layout, shocks)
    for t in range(len(dates)):
        scale = dates[t, SCALE]
        for j in range(SHAPES):
            common[t, j] = work.move[t, j] * sqrt(work.precision[t, j]) / scale
        for c in span(dates, t):
            for j in range(2):
                own[c, j] = work.own_move[c, j] * sqrt(work.own_precision[c, j]) / scale
            for i in span(chains, c):
                of_noise[i] = work.residual[i] * sqrt(work.weight[i]) / scale
    return shocks


@kernel
def errors_from(
    shocks: Floats, parameters: Floats, quotes: Floats, chains: Floats, dates: Floats
) -> Floats:
    """The errors that these shocks give."""
    layout = Layout(quotes, chains, dates)
    work, state, errors = new_work(layout), new_state(layout), np.empty(len(quotes))
    of_noise, own, common = _parts(layout, shocks.copy())
    for t in range(len(dates)):
        factor(layout, t, parameters, work)
        expect(layout, t, state, work)
        scale = dates[t, SCALE]
        for j in range(SHAPES):
            common[t, j] = work.mean[t, j] + scale * common[t, j] / sqrt(work.precision[t, j])
        for c in span(dates, t):
            for j in range(2):
                own[c, j] = work.own_mean[c, j] + scale * own[c, j] / sqrt(work.own_precision[c, j])
            for i in span(chains, c):
                noise = scale * of_noise[i] / sqrt(work.weight[i])
                errors[i] = shaped(quotes, i, common, t, own, c) + noise
                errors[i] += parameters[WEEKEND] * quotes[i, CALENDAR]
        start, stop = quotes_of(layout, t)
        absorb(layout, t, errors[start:stop], parameters, state, work)
    return errors


@helper
def _parts(layout: Layout, shocks: Floats) -> tuple[Floats, Floats, Floats]:
    quotes, chains, dates = len(layout.quotes), len(layout.chains), len(layout.dates)
    own = shocks[quotes : quotes + 2 * chains].reshape(chains, 2)
    return shocks[:quotes], own, shocks[quotes + 2 * chains :].reshape(dates, SHAPES)


# The derivatives of `whole.distances`, date by date from the last.
#
# A date's moves m minimise a sum of squares ``sum p r^2``, over terms whose precision p is a
# quote's weight or a move's, and whose residual r is the quote's or minus the move. With l the
# moves' cotangent times their covariance C given the errors, and a term's design h,
#
#     error_bar = p (h.l + 2 square_bar r),
#     p_bar = r (h.l + square_bar r) + log_determinant_bar (h'C h - 1 / p).


@kernel
def distances_adjoint(
    room: Floats,
    parameters: Floats,
    quotes: Floats,
    chains: Floats,
    dates: Floats,
    squares_bar: Floats,
    log_sizes_bar: Floats,
) -> tuple[Floats, Floats]:
    """Pull cotangents of the results back to the errors and the parameters, from their work."""
    layout = Layout(quotes, chains, dates)
    work = work_in(room, layout)
    errors_bar, bar, state_bar = np.empty(len(quotes)), np.zeros(len(parameters)), new_state(layout)
    pull, common, own = np.empty(SHAPES), np.empty_like(work.move), np.empty_like(work.own_move)
    for t in range(len(dates) - 1, -1, -1):
        square_bar = squares_bar[t] / dates[t, SCALE] ** 2
        determinant_bar = log_sizes_bar[t] / 2
        for j in range(SHAPES):
            pull[j] = state_bar[j]
        for c in span(dates, t):
            for j in range(2):
                own[c, j] = state_bar[place_of(chains, c) + j]
        solve(layout, t, work, pull, common, own)

        for c in span(dates, t):
            place = place_of(chains, c)
            for i in span(chains, c):
                weight, residual = work.weight[i], work.residual[i]
                pulled = shaped(quotes, i, common, t, own, c) + square_bar * residual
                errors_bar[i] = weight * (pulled + square_bar * residual)
                for j in range(SHAPES):
                    pull[j] = quotes[i, j]
                variance = move_variance(work, t, c, 1.0, quotes[i, Z], pull)
                noise_bar = -weight * (
                    weight * (residual * pulled + determinant_bar * variance) - determinant_bar
                )
                bar[NOISE] += 2 * parameters[NOISE] * noise_bar
                bar[SPREAD_SHARE] += (
                    2 * parameters[SPREAD_SHARE] * quotes[i, SPREAD] ** 2 * noise_bar
                )
                bar[WEEKEND] -= errors_bar[i] * quotes[i, CALENDAR]
                state_bar[place] -= errors_bar[i]
                state_bar[place + 1] -= errors_bar[i] * quotes[i, Z]
                for j in range(SHAPES):
                    state_bar[j] -= errors_bar[i] * quotes[i, j]
            for j in range(2):
                pull[:] = 0.0
                variance = move_variance(work, t, c, 1.0 - j, 1.0 * j, pull)
                move, precision, keep = (
                    work.own_move[c, j],
                    work.own_precision[c, j],
                    work.own_keep[c],
                )
                fit = move * (square_bar * move - own[c, j]) + determinant_bar * variance
                log_bar = precision * fit - determinant_bar
                bar[SHAPES + j] -= 2 * log_bar / parameters[SHAPES + j]
                mean_bar = state_bar[place + j] * work.own_mean[c, j]
                bar[OWN_DAYS] += _of_half_life(
                    log_bar, mean_bar, keep, chains[c, GAP], parameters[OWN_DAYS]
                )
                state_bar[place + j] *= keep

        for j in range(SHAPES):
            move, precision, keep = work.move[t, j], work.precision[t, j], work.keep[t]
            fit = (
                move * (square_bar * move - common[t, j]) + determinant_bar * work.inverse[t, j, j]
            )
            log_bar = precision * fit - determinant_bar
            bar[j] -= 2 * log_bar / parameters[j]
            mean_bar = state_bar[j] * work.mean[t, j]
            bar[DAYS] += _of_half_life(log_bar, mean_bar, keep, dates[t, GAP], parameters[DAYS])
            state_bar[j] *= keep
    return errors_bar, bar


@borrowing
def _of_half_life(
    log_precision_bar: float, log_mean_bar: float, keep: float, gap: float, half_life: float
) -> float:
    """A half life's cotangent, from those of the logs of a move's precision and of what is kept."""
    if keep == 0:
        return 0.0
    log_keep_bar = log_mean_bar + 2 * keep**2 / (1 - keep**2) * log_precision_bar
    return log_keep_bar * log(2.0) * gap / half_life**2


# One date t of surface errors, for many states. Arrays start with the axes (draw, particle).


@kernel
def follow(
    errors: Floats,
    states: Floats,
    parameters: Floats,
    quotes: Floats,
    chains: Floats,
    dates: Floats,
    t: int,
) -> tuple[Floats, Floats]:
    """Move the states on in place, and return the date's results of `whole.distances`."""
    layout = Layout(quotes, chains, dates)
    work, squares, log_sizes = (
        new_work(layout),
        np.empty(errors.shape[:2]),
        np.empty(errors.shape[:2]),
    )
    for draw in range(len(errors)):
        own = parameters[draw]
        factor(layout, t, own, work)
        for i in range(errors.shape[1]):
            log_sizes[draw, i] = absorb(layout, t, errors[draw, i], own, states[draw, i], work)
            squares[draw, i] = work.square[t]
    return squares, log_sizes


@kernel
def ahead(
    states: Floats, parameters: Floats, quotes: Floats, chains: Floats, dates: Floats, t: int
) -> tuple[Floats, Floats]:
    """Each error's mean and scale, given the states."""
    layout = Layout(quotes, chains, dates)
    work, (start, stop) = new_work(layout), quotes_of(layout, t)
    mean = np.empty((states.shape[0], states.shape[1], stop - start))
    scales = np.empty_like(mean)
    for draw in range(len(states)):
        weigh(layout, t, parameters[draw], work)
        for particle in range(states.shape[1]):
            expect(layout, t, states[draw, particle], work)
            for c in span(dates, t):
                for i in span(chains, c):
                    variance = 1 / work.weight[i] + 1 / work.own_precision[c, 0]
                    variance += quotes[i, Z] ** 2 / work.own_precision[c, 1]
                    for j in range(SHAPES):
                        variance += quotes[i, j] ** 2 / work.precision[t, j]
                    at = draw, particle, i - start
                    mean[at] = shaped(quotes, i, work.mean, t, work.own_mean, c)
                    mean[at] += parameters[draw, WEEKEND] * quotes[i, CALENDAR]
                    scales[at] = dates[t, SCALE] * sqrt(variance)
    return mean, scales


@kernel
def unsettled(parameters: Floats, quotes: Floats, chains: Floats, dates: Floats, t: int) -> Floats:
    """As (draw, quote): the scale of what the date before leaves unknown of its own coefficients.

    Later dates take those as known. This serves a date t that is only more options on that one.
    """
    layout = Layout(quotes, chains, dates)
    work, (start, stop) = new_work(layout), quotes_of(layout, t)
    scales, shapes = np.empty((len(parameters), stop - start)), np.empty(SHAPES)
    for draw in range(len(parameters)):
        factor(layout, t - 1, parameters[draw], work)
        for c in span(dates, t):
            followed, share = span(dates, t - 1).start, 0.0
            for earlier in span(dates, t - 1):
                if chains[earlier, SLOT] == chains[c, SLOT]:
                    followed, share = earlier, 1.0
            for i in span(chains, c):
                for j in range(SHAPES):
                    shapes[j] = quotes[i, j]
                variance = move_variance(work, t - 1, followed, share, share * quotes[i, Z], shapes)
                scales[draw, i - start] = dates[t - 1, SCALE] * sqrt(variance)
    return scales
