"""A transition's steps as the smoother takes them: a, b, c and d of `kernels.paths.steps`."""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations import Values
from zoo.equations.steps import Exact, LogEuler, Matched, Transition

type Step = Callable[..., tuple[Tensor, Tensor]]
"""A function like `Transition.step_given_return`."""

_NUDGE = 1e-4


class Around(NamedTuple):
    """The reference path at the start of each step, and the step's return."""

    x: Tensor
    """The smoother's coordinate."""
    v: Tensor
    returns: Tensor
    known: Tensor
    """1 if the step has a return, else 0."""
    dt: Tensor

    def given(self, factor: float = 1.0) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of `Transition.step_given_return`, from a multiple of the reference."""
        return self.v if factor == 1 else self.v * factor, self.returns, self.known, self.dt


@singledispatch
def steps_in_logs(transition: Transition, at: Around, p: Values) -> list[Tensor]:
    """For a path that moves in log v."""
    mean, variance = transition.log_step_given_return(*at.given(), p)
    nudged = transition.log_step_given_return(*at.given(np.exp(_NUDGE)), p)
    slope, growth = (nudged[0] - mean) / _NUDGE, pt.log(variance / nudged[1]) / _NUDGE
    return [mean - slope * at.x, slope, pt.exp(-growth * at.x) / variance, growth]


@steps_in_logs.register
def _in_closed_form(transition: LogEuler, at: Around, p: Values) -> list[Tensor]:
    # Every variance has one speed. The slope leaves out the return's drift. The fused kernel,
    # `loglinear_returns`, has the same steps.
    drift, diffusion = transition.law.log_motion(at.x, p)
    drift_time, shock_time = transition.times(at.dt, p)
    sd = diffusion * pt.sqrt(shock_time)
    surprise = at.returns - transition.return_law.drift(at.v, at.dt, p)
    standard = surprise * (at.known / pt.sqrt(at.v * at.dt))
    shock, steepness = transition.return_law.score(standard, p)
    slope = 1 - transition.law.speed(0.04, p) * drift_time - p.rho * sd / 2 * (steepness * standard)
    mean = at.x + drift * drift_time + p.rho * sd * shock
    precision = 1 / ((1 - at.known * p.rho**2) * sd**2)
    return [mean - slope * at.x, slope, precision, pt.zeros_like(at.x)]


def rooted_steps(
    transition: Transition, at: Around, p: Values, step: Step | None = None
) -> list[Tensor]:
    """For a path that moves in its volatility. A `step` replaces the transition's own."""
    step = step or transition.step_given_return
    mean, variance = step(*at.given(), p)
    nudged = step(*at.given(np.exp(_NUDGE)), p)[0]
    change = (nudged - mean) / np.expm1(_NUDGE)
    floor = _floor(transition, variance, at, p)
    return [mean - change, change / at.v, (variance - floor) / at.v, floor]


@singledispatch
def _floor(transition: Transition, variance: Tensor, at: Around, p: Values) -> Tensor:
    """What is left of the `variance` of `step_given_return` if the step starts from zero."""
    return pt.zeros_like(at.v)


@_floor.register
def _matched_floor(transition: Matched, variance: Tensor, at: Around, p: Values) -> Tensor:
    from_zero, from_v = (transition.law.rough_moments(x, at.dt, p)[1] for x in (1e-9 * at.v, at.v))
    return variance * pt.minimum(from_zero / from_v, 1)


@_floor.register
def _exact_floor(transition: Exact, variance: Tensor, at: Around, p: Values) -> Tensor:
    return transition.step_given_return(pt.zeros_like(at.v), at.returns, at.known, at.dt, p)[1]
