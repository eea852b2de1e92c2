"""The arithmetic of Metropolis steps on a path, between evaluations of the model's density.

A `gain` has, for each date, the log density of its terms after a proposal less that before.
"""

from math import exp, inf, log, sqrt

import numpy as np

from custom_ops.kernels.compiling import kernel
from custom_ops.kernels.paths.smoother import messages

type Floats = np.ndarray
type Flags = np.ndarray


@kernel
def add_by_date(totals: Floats, dates: np.ndarray, terms: Floats) -> None:
    """Add each term to its date's total. One that is NaN or infinite has no probability."""
    for i in range(len(terms)):
        totals[dates[i]] += terms[i] if terms[i] < inf else -inf


@kernel
def site_ratios(gain: Floats, steps: Floats, first: int, period: int) -> Floats:
    """The log ratio of each site from `first` on, whose log variance moved by its step."""
    ratios = steps[first::period].copy()
    for date in range(first, len(gain)):
        ratios[(date - first) // period] += gain[date]
    return ratios


@kernel
def keep_sites(
    accepted: Flags, first: int, period: int, v: Floats, now: Floats, moved: Floats, new: Floats
) -> None:
    """Copy the accepted sites' variances to v, and the terms that follow them to `now`."""
    for site in range(len(accepted)):
        if accepted[site]:
            date = first + site * period
            v[date] = moved[date]
            now[date : date + period] = new[date : date + period]


@kernel
def linear_model(
    v: Floats,
    steps: Floats,
    start: Floats,
    options: Floats,
    nudge: float,
    widening: float,
    in_logs: bool,
) -> Floats:
    """A normal law of the state x, which is v or its log, in deviations from this path.

    `steps` has the mean and variance of each next state, and that mean from a path moved up by the
    `nudge`. `start` has the mean and standard deviation of the first log variance. `options` has
    their log likelihood by date, on the path moved down, as it is, and moved up.

    The rows of the result are the precision's diagonal, its band below, and the linear term.
    """
    size = len(v)
    model = np.zeros((3, size))
    diagonal, below, linear = model[0], model[1], model[2]
    unit = np.ones(size) if in_logs else v
    diagonal[0] = (start[1] * unit[0]) ** -2
    linear[0] = (start[0] - log(v[0])) / (start[1] ** 2 * unit[0])
    # A proposal that is too narrow sticks, as beside a reference that happens to be low.
    least = steps[1].mean() / 3
    for t in range(size - 1):
        weight = 1 / (max(steps[1, t], least) * widening)
        slope = (steps[2, t] - steps[0, t]) / (nudge * unit[t])
        miss = steps[0, t] - (log(v[t + 1]) if in_logs else v[t + 1])
        diagonal[t] += slope * slope * weight
        diagonal[t + 1] += weight
        below[t] = -slope * weight
        linear[t] -= slope * miss * weight
        linear[t + 1] += miss * weight
    for t in range(size):
        down, middle, up = options[0, t], options[1, t], options[2, t]
        pull = (up - down) / (2 * nudge * unit[t])
        weight = (2 * middle - up - down) / (nudge * unit[t]) ** 2
        if abs(pull) < inf and 0 < weight < inf:
            linear[t] += pull
            diagonal[t] += weight
    return model


@kernel
def propose_blocks(
    model: Floats, reference: Floats, v: Floats, free: Flags, normals: Floats, in_logs: bool
) -> tuple[Floats, np.ndarray, Floats]:
    """Draw each run of `free` dates from the `linear_model`, given the variances beside it.

    Returns the path, the number of the last block that has begun on each date, counting from 1,
    and each block's log ratio less its gain. An invalid block stays as it was, with no chance.
    """
    size = len(v)
    origin = np.log(reference) if in_logs else reference
    deviation = (np.log(v) if in_logs else v) - origin
    below, linear, block = model[1].copy(), model[2].copy(), np.full(size, int(free[0]))
    for t in range(size - 1):
        block[t + 1] = block[t] + (free[t + 1] and not free[t])
        if not (free[t] and free[t + 1]):
            # The dates beside a block pull on its ends, and link it to no other.
            linear[t] -= below[t] * deviation[t + 1]
            linear[t + 1] -= below[t] * deviation[t]
            below[t] = 0.0
    # The smoother's pass, with time reversed, and with no steps but those in the model.
    tape = messages(linear[::-1], model[0, ::-1], below[::-1], np.zeros(2), np.zeros((3, size)))
    proposed, ratios, new_pull, old_pull = v.copy(), np.zeros(block[-1] + 1), 0.0, 0.0
    for t in range(size - 1, -1, -1):
        if free[t]:
            h, root = tape[0, size - 1 - t], sqrt(tape[1, size - 1 - t])
            drawn = ((h - new_pull) / root + normals[t]) / root
            old_normal = root * deviation[t] - (h - old_pull) / root
            new_pull, old_pull = below[t - 1] * drawn, below[t - 1] * deviation[t]
            proposed[t] = exp(origin[t] + drawn) if in_logs else origin[t] + drawn
            ratio = (normals[t] ** 2 - old_normal**2) / 2 + (drawn - deviation[t]) * in_logs
            ratios[block[t]] += ratio if 0 < proposed[t] < inf and ratio > -inf else -inf
    return np.where(ratios[block] > -inf, proposed, v), block, ratios
