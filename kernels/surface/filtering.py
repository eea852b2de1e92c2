"""One date t of surface errors, for many states. Arrays start with the axes (draw, particle)."""

from math import sqrt

import numpy as np

from custom_ops.kernels.compiling import kernel
from custom_ops.kernels.surface.one_date import (
    CALENDAR,
    SCALE,
    SHAPES,
    SLOT,
    WEEKEND,
    Floats,
    Layout,
    Z,
    absorb,
    expect,
    factor,
    move_variance,
    new_work,
    quotes_of,
    shaped,
    span,
    weigh,
)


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
