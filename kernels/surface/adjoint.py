"""The derivatives of `whole.distances`, date by date from the last.

A date's moves m minimise a sum of squares ``sum p r^2``, over terms whose precision p is a quote's
weight or a move's, and whose residual r is the quote's or minus the move. With l the moves'
cotangent times their covariance C given the errors, and a term's design h,

    error_bar = p (h.l + 2 square_bar r),
    p_bar = r (h.l + square_bar r) + log_determinant_bar (h'C h - 1 / p).
"""

from math import log

import numpy as np

from custom_ops.kernels.compiling import borrowing, kernel
from custom_ops.kernels.surface.one_date import (
    CALENDAR,
    DAYS,
    GAP,
    NOISE,
    OWN_DAYS,
    SCALE,
    SHAPES,
    SPREAD,
    SPREAD_SHARE,
    WEEKEND,
    Floats,
    Layout,
    Z,
    move_variance,
    new_state,
    place_of,
    shaped,
    solve,
    span,
    work_in,
)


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
