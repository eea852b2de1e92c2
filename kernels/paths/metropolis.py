"""The arithmetic of Metropolis steps on a path, between evaluations of the model's density.

A `gain` has, for each date, the log density of its terms after a proposal less that before.
"""

from math import exp, inf, log, sqrt

import numpy as np

from custom_ops.kernels.compiling import helper, kernel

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
    proposed, block, ratios = v.copy(), np.zeros(size, np.int64), np.zeros(size + 1)
    count, first = 0, 0
    for t in range(size):
        if free[t] and (t == 0 or not free[t - 1]):
            count, first = count + 1, t
        block[t] = count
        if free[t] and (t == size - 1 or not free[t + 1]):
            drawn, ratio = _draw_block(model, deviation, normals, first, t + 1)
            for i in range(first, t + 1):
                x = origin[i] + drawn[i - first]
                proposed[i] = exp(x) if in_logs else x
                ratio += (drawn[i - first] - deviation[i]) * in_logs
                ratio += 0.0 if 0 < proposed[i] < inf else -inf
            if not ratio > -inf:
                proposed[first : t + 1], ratio = v[first : t + 1], -inf
            ratios[count] = ratio
    return proposed, block, ratios[: count + 1]


@helper
def _draw_block(
    model: Floats, deviation: Floats, normals: Floats, first: int, end: int
) -> tuple[Floats, float]:
    """New deviations by a banded Cholesky factor, and the log density of the old less the new."""
    below, length = model[1], end - first
    pivots, solved = model[0, first:end].copy(), model[2, first:end].copy()
    # The dates beside the block pull on its ends.
    if first > 0:
        solved[0] -= below[first - 1] * deviation[first - 1]
    if end < len(deviation):
        solved[-1] -= below[end - 1] * deviation[end]
    links = np.zeros(length)
    for i in range(length):
        if i > 0:
            pivots[i] -= links[i - 1] ** 2
            solved[i] -= links[i - 1] * solved[i - 1]
        pivots[i] = sqrt(pivots[i])
        solved[i] /= pivots[i]
        links[i] = below[first + i] / pivots[i]
    drawn, ratio = np.empty(length), 0.0
    for i in range(length - 1, -1, -1):
        new_pull = links[i] * drawn[i + 1] if i + 1 < length else 0.0
        old_pull = links[i] * deviation[first + i + 1] if i + 1 < length else 0.0
        drawn[i] = (solved[i] + normals[first + i] - new_pull) / pivots[i]
        old_normal = pivots[i] * deviation[first + i] + old_pull - solved[i]
        ratio += (normals[first + i] ** 2 - old_normal**2) / 2
    return drawn, ratio
