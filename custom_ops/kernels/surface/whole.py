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
    new_state,
    new_work,
    quotes_of,
    shaped,
    span,
)


@helper
def run(layout: Layout, errors: Floats, parameters: Floats, state: Floats) -> tuple[Work, Floats]:
    """The work of every date, and half the log determinant of each one's covariance."""
    if len(errors) != len(layout.quotes):
        raise ValueError("Surface errors need one value for each quote of their layout")
    work, log_sizes = new_work(layout), np.empty(len(layout.dates))
    for t in range(len(layout.dates)):
        start, stop = quotes_of(layout, t)
        factor(layout, t, parameters, work)
        log_sizes[t] = absorb(layout, t, errors[start:stop], parameters, state, work)
    return work, log_sizes


@kernel
def distances(
    errors: Floats, parameters: Floats, quotes: Floats, chains: Floats, dates: Floats
) -> tuple[Floats, Floats]:
    """Each date's `Work.square`, and half the log determinant of its covariance."""
    layout = Layout(quotes, chains, dates)
    work, log_sizes = run(layout, errors, parameters, new_state(layout))
    return work.square, log_sizes


@kernel
def final_state(
    errors: Floats, parameters: Floats, quotes: Floats, chains: Floats, dates: Floats
) -> Floats:
    """What these `dates` leave to later ones. The other tables may go on."""
    layout = Layout(quotes[: len(errors)], chains, dates)
    state = new_state(layout)
    run(layout, errors, parameters, state)
    return state


@kernel
def least_shocks(
    errors: Floats, parameters: Floats, quotes: Floats, chains: Floats, dates: Floats
) -> Floats:
    """The smallest shocks that give these errors."""
    layout = Layout(quotes, chains, dates)
    work = run(layout, errors, parameters, new_state(layout))[0]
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
