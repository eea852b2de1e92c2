"""The mean and variance of the next variance, from any drift and diffusion."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor, interpreted

type Coefficient = Callable[[Tensor], Tensor]

_LEAST_SPREAD = 1e-6  # keeps the digits of a slope where the diffusion vanishes
_LEAST_SHARE = 1e-9  # of v that is left, under a drift that would end at zero


def faded_time(speed: Tensor, dt: Tensor) -> Tensor:
    """The integral of ``exp(-speed t)`` over a step, for a speed that is not zero."""
    return -pt.expm1(-speed * dt) / speed


def step_moments(
    drift: Coefficient, diffusion: Coefficient, v: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance of the variance, `dt` years after it is v. Both are positive.

    They are exact if the drift and the squared diffusion are linear in v, as Heston's are. For a
    linear drift the mean is still exact. Otherwise their errors are of the order dt^3, or dt^2
    for a drift that heads below zero.

    The drift is taken as a line over the variances that the step reaches, about a standard
    deviation to either side. The mean fades exponentially along it, so long steps are stable.
    """
    square = diffusion(v) ** 2
    spread = square * dt / v**2 + _LEAST_SPREAD
    # Two points with the mean v and that relative variance, the same factor above and below v.
    rise = spread / 2 + pt.sqrt(spread * (1 + spread / 4))
    low, high = v / (1 + rise), v * (1 + rise)
    at_low, at_high = drift(low), drift(high)
    # The spread grows through the step, so the drift's curvature counts by half.
    level = (drift(v) + at_low + (at_high - at_low) / (2 + rise)) / 2
    # A line with a negative drift at zero would lead below zero. It is made to end there.
    speed = pt.maximum((at_low - at_high) / (high - low), -level / v)
    speed = pt.switch(pt.abs(speed) < 1e-9, 1e-9, speed)
    time, kept = faded_time(speed, dt), pt.exp(-speed * dt)
    mean = pt.maximum(v * kept + (level + speed * v) * time, _LEAST_SHARE * v)
    reach = pt.sqrt(spread / (1 + spread))
    square_at_end = (diffusion(mean * (1 - reach)) ** 2 + diffusion(mean * (1 + reach)) ** 2) / 2
    return mean, time * (kept * square + square_at_end) / 2


def elasticity(diffusion: Coefficient, where: str) -> float:
    """The power of v with which a diffusion of known parameters grows, over the usual variances."""
    variances = np.array([0.005, 0.02, 0.04, 0.1, 0.3])
    size = interpreted([], [diffusion(pt.constant(variances))])()[0]
    if not (size > 0).all():
        raise ValueError(f"The diffusion must be positive, and is not at {where}")
    return float(np.polyfit(np.log(variances), np.log(size), 1)[0])


def log_moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of the log of a lognormal with these moments."""
    spread = pt.log1p(variance / mean**2)
    return pt.log(mean) - spread / 2, pt.sqrt(spread)
