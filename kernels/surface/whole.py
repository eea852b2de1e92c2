"""Surface errors on all of a panel's dates. See `one_date` for the law and the arguments.

A panel's *shocks* are those of every quote's noise, then two for each chain, then each date's.
"""

from math import sqrt

import numpy as np

from custom_ops.kernels.compiling import helper, kernel
from custom_ops.kernels.surface.one_date import (
    CALENDAR,
    SCALE,
    SHAPES,
    WEEKEND,
    Floats,
    Layout,
    Work,
    absorb,
    expect,
    factor,
    new_room,
    new_state,
    new_work,
    quotes_of,
    shaped,
    span,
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
