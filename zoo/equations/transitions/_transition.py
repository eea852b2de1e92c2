"""One step of the price and its variance, with leverage: what every kind of step shares."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._checks import DRAWS, Posterior
from zoo.equations._priors import Values
from zoo.equations.dynamics import Dynamics
from zoo.equations.transitions._returns import JumpReturns, Kept, Returns, StudentTReturns

_LOG_ROOT_2PI = 0.9189385332046727
_NUDGE = 1e-4


class Around(NamedTuple):
    """The steps of a smoother's reference path."""

    v: Tensor
    """At the start of each."""
    returns: Tensor
    known: Tensor
    """1 if the step has a return, else 0."""
    dt: Tensor
    jump_chance: Tensor
    """`Transition.jump_chance`, as the Laplace approximation found it."""

    def given(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of `Transition.step_given_return`."""
        return self.v, self.returns, self.known, self.dt

    def scaled(self, factor: float | np.ndarray) -> "Around":
        """The same steps from a multiple of the reference."""
        return self._replace(v=self.v * factor)


class Transition(ABC):
    """With independent standard normal e1 and e2, and a step of dt years,

        the next variance is an increasing function of e1, and
        log return = (mu - u/2) dt + sqrt(u dt) (rho e1 + sqrt(1 - rho^2) e2).

    where u is the `return_variance`. The `return_distribution` may fatten the last innovation,
    or add jumps.
    """

    in_logs = False
    """Whether the *state*, whose moments the methods give, is log v instead of v."""
    is_exact = False
    """Whether a step of any length has the model's own law."""
    reaches_zero = False
    """Whether the next variance has much probability very near zero, if it starts low."""
    can_jump = False
    """Whether the variance itself may jump."""
    averages_ends = False
    """Whether the return feels the variance at both ends of the step, and not only at its start."""
    has_own_returns = False
    """Whether the step fixes the law of the returns too, so that it can be neither of those."""
    has_return_scores = True
    """Whether the ranks of the returns are known."""
    adds_drift = False
    """Whether a condition on the step adds to the drifts, as `added_drifts` gives them."""
    uniforms: tuple[int, ...] = ()
    """The shape of the ranks that `draw` takes for one step."""

    def __init__(self, dynamics: Dynamics, student_t: bool = False) -> None:
        self.dynamics, self.return_distribution = dynamics, Returns(dynamics.growth)
        if student_t and (dynamics.jumps or self.has_own_returns):
            raise ValueError(
                'Student-t returns need a moving variance, without jumps or transition="exact"'
            )
        if student_t:
            self.return_distribution = StudentTReturns(dynamics.growth)
        elif dynamics.jumps:
            self.return_distribution = JumpReturns(dynamics.growth, dynamics.jumps)

    @abstractmethod
    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the next state, if only roughly."""

    def within_steps(self, v: Tensor) -> Tensor:
        """The variance over each step of paths on the last axis, which may be a NumPy array."""
        return (v[..., :-1] + v[..., 1:]) / 2 if self.averages_ends else v[..., :-1]

    def next_mean(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The mean of the next variance."""
        mean, sd = self._step(v, dt, p)
        return pt.exp(mean + sd**2 / 2) if self.in_logs else mean

    def return_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The return's annual variance given only the step's start, without any jumps."""
        return v

    def _rough_return_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The same, for a sampler's approximations."""
        return v

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """What each step's log density lacks to be that of a standard normal e1."""
        raise NotImplementedError

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        """The next variance at a uniform rank."""
        raise NotImplementedError

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """Each step's e1."""
        mean, sd = self._step(v[:-1], dt, p)
        state = pt.log(v) if self.in_logs else v
        return (state[1:] - mean) / sd

    def variance_scores(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The standard normal at each next variance's rank in its law."""
        return self.variance_shocks(v, dt, p)

    def variance_scores_in(self, fit: Posterior) -> np.ndarray:
        """Those at some of a fit's draws."""
        return fit.at_draws(lambda v, p: self.variance_scores(v, pt.constant(fit.steps), p), DRAWS)

    def return_scores(self, v: Tensor, returns: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The same for each return, given the path."""
        return self.return_distribution.scores(self, v, returns, dt, p)

    def step_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The log density of each step of a variance path."""
        shock = self.variance_shocks(v, dt, p)
        return -(shock**2) / 2 - self._log_scale(v, dt, p) - _LOG_ROOT_2PI

    def simulate_path(
        self, rng: Tensor, first: Tensor, dt: Tensor, p: Values, by_step: Sequence[str] = ()
    ) -> tuple[Tensor, Tensor]:
        """The next state of the generator, and the variances after the first.

        The parameters that `by_step` names have a value for each step.
        """
        size = *dt.shape, *first.type.shape, *self.uniforms
        rng, uniform = pt.random.uniform(size=size, rng=rng, return_next_rng=True)

        def step(uniform: Tensor, dt: Tensor, *others: Tensor) -> Tensor:
            *values, v = others
            now = Values(**vars(p) | dict(zip(by_step, values, strict=True)))
            return pt.clip(self.draw(uniform, dt, v, now), 1e-12, 1e12)

        series = [uniform, dt, *(getattr(p, name) for name in by_step)]
        return rng, pytensor.scan(step, series, outputs_info=first, return_updates=False)

    def next_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """A random step from each variance. The parameters may be vectors like v."""
        return self.draw(pm.Uniform.dist(0, 1, size=(*v.shape, *self.uniforms)), dt, v, p)

    def given_path(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """Each return's annual variance, and the move that leverage gives it."""
        variance = self.return_variance(v[:-1], dt, p)
        return variance, p.rho * pt.sqrt(variance) * pt.sqrt(dt) * self.variance_shocks(v, dt, p)

    def unexplained(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The share of that variance which is left once the path is known."""
        return 1 - p.rho**2

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Kept) -> Tensor:
        """The distribution of the `kept` returns, given the path."""
        return self.return_distribution.distribution(self, v, dt, p, kept)

    def step_given_return(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of the next state, once the return is `known` (1 or 0).

        They may be rough, since only the smoother and proposals use them. With several factors
        the variance is a covariance matrix, on the last two axes.
        """
        mean, sd = self._step(v, dt, p)
        variance = self._rough_return_variance(v, dt, p)
        shock, shown = self.return_distribution.innovation(variance, returns, dt, p)
        return mean + known * p.rho * sd * shock, (1 - known * p.rho**2 * shown) * sd**2

    def log_step_given_return(self, *arguments: Tensor | Values) -> tuple[Tensor, Tensor]:
        """`step_given_return` for the next log variance, by its mode and curvature if need be."""
        mean, variance = self.step_given_return(*arguments)
        if self.in_logs:
            return mean, variance
        root = pt.sqrt(mean**2 + 4 * variance)
        return pt.log((mean + root) / 2), 2 * variance / ((mean + root) * root)

    def added_drifts(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """What the step adds to the annual drifts of the variance and of the log price."""
        return pt.zeros_like(v), pt.zeros_like(v)

    def jump_chance(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> Tensor:
        """That of a jump of the variance in each step, given a whole path."""
        return pt.zeros_like(dt)

    def step_around(self, at: Around, p: Values) -> tuple[Tensor, Tensor]:
        """`step_given_return` for paths near a reference."""
        return self.step_given_return(*at.given(), p)

    def floor_share(self, at: Around, p: Values) -> Tensor:
        """The share of that step's variance which is left if it starts from zero."""
        return pt.zeros_like(at.v)

    def steps_in_logs(self, x: Tensor, at: Around, p: Values) -> list[Tensor]:
        """a, b, c and d, such that ``x = log v`` steps to ``N(a + b x, exp(-d x) / c)``."""
        mean, variance = self.log_step_given_return(*at.given(), p)
        nudged = self.log_step_given_return(*at.scaled(np.exp(_NUDGE)).given(), p)
        slope, growth = (nudged[0] - mean) / _NUDGE, pt.log(variance / nudged[1]) / _NUDGE
        return [mean - slope * x, slope, pt.exp(-growth * x) / variance, growth]


def normal_quantile(uniform: Tensor) -> Tensor:
    """The standard normal at a rank."""
    return np.sqrt(2) * pt.erfcinv(2 * (1 - uniform))
