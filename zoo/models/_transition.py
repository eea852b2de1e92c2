"""One step of the price and its variance, with leverage: what every kind of step shares."""

from abc import ABC, abstractmethod

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from zoo.models._evaluate import Tensor
from zoo.models._law import Law
from zoo.models._priors import Values
from zoo.models._returns import normal_score, student_t_shock

_LOG_ROOT_2PI = 0.9189385332046727
_NUDGE = 1e-4


class Transition(ABC):
    """With independent standard normal e1 and e2, and a step of dt years,

        the next variance is an increasing function of e1, and
        log return = (mu - u/2) dt + sqrt(u dt) (rho e1 + sqrt(1 - rho^2) e2).

    where u is the `return_variance`. If the model has `return_df`, the last bracket is mapped to
    the Student-t of the same rank.
    """

    in_logs = False
    """Whether the *state*, whose moments the methods give, is log v instead of v."""
    is_exact = False
    """Whether a step of any length has the model's own law."""
    reaches_zero = False
    """Whether the next variance has much probability very near zero, if it starts low."""
    averages_ends = False
    """Whether the return feels the variance at both ends of the step, and not only at its start."""
    allows_student_t = True

    def __init__(self, law: Law) -> None:
        self.law = law

    @property
    def is_rooted(self) -> bool:
        """Whether the sampler moves the path in its volatility, and not in its log."""
        return self.law.square_root_like and not self.in_logs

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
        """The same, for guiding a sampler."""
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

    def step_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The log density of each step of a variance path."""
        shock = self.variance_shocks(v, dt, p)
        return -(shock**2) / 2 - self._log_scale(v, dt, p) - _LOG_ROOT_2PI

    def simulate_path(
        self, rng: Tensor, first: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        """The next state of the generator, and the variances after the first."""
        rng, uniform = pt.random.uniform(size=dt.shape, rng=rng, return_next_rng=True)

        def step(uniform: Tensor, dt: Tensor, v: Tensor) -> Tensor:
            return pt.clip(self.draw(uniform, dt, v, p), 1e-12, 1e12)

        return rng, pytensor.scan(step, [uniform, dt], outputs_info=first, return_updates=False)

    def next_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """A random step from each variance. The parameters may be vectors like v."""
        return self.draw(pm.Uniform.dist(0, 1, size=v.shape), dt, v, p)

    def given_path(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """Each return's annual variance, and the move that leverage gives it."""
        variance = self.return_variance(v[:-1], dt, p)
        return variance, p.rho * pt.sqrt(variance) * pt.sqrt(dt) * self.variance_shocks(v, dt, p)

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Tensor | slice) -> Tensor:
        """The distribution of the `kept` returns, given the path."""
        if hasattr(p, "return_df"):
            return self._student_t_returns(v, dt, p, kept)
        variance, leverage = self.given_path(v, dt, p)
        mean = (p.mu - variance / 2) * dt + leverage
        sd = pt.sqrt(1 - p.rho**2) * pt.sqrt(variance) * pt.sqrt(dt)
        return pm.Normal.dist(mean[kept], sd[kept])

    def _student_t_returns(self, v: Tensor, dt: Tensor, p: Values, kept: Tensor | slice) -> Tensor:
        variance = self.return_variance(v[:-1], dt, p)[kept]
        shock = self.variance_shocks(v, dt, p)[kept]
        mean, root = (p.mu - variance / 2) * dt[kept], pt.sqrt(variance) * pt.sqrt(dt[kept])
        inputs = mean, root, p.rho * shock, pt.sqrt(1 - p.rho**2), p.return_df
        return pm.CustomDist.dist(
            *inputs, dist=_draw_t, logp=_logp_t, size=mean.shape, class_name="StudentTReturns"
        )

    def return_shock(
        self, variance: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor | float]:
        """The mean of the return's bracket given the return, and the share of it that shows."""
        shock = (returns - (p.mu - variance / 2) * dt) / (pt.sqrt(variance) * pt.sqrt(dt))
        if hasattr(p, "return_df"):
            shock = normal_score(shock, p.return_df)[0]
        return shock, 1.0

    def step_given_return(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of the next state, once the return is `known` (1 or 0)."""
        mean, sd = self._step(v, dt, p)
        shock, shown = self.return_shock(self._rough_return_variance(v, dt, p), returns, dt, p)
        return mean + known * p.rho * sd * shock, (1 - known * p.rho**2 * shown) * sd**2

    def log_step_given_return(self, *arguments: Tensor | Values) -> tuple[Tensor, Tensor]:
        """`step_given_return` for the next log variance, by its mode and curvature if need be."""
        mean, variance = self.step_given_return(*arguments)
        if self.in_logs:
            return mean, variance
        root = pt.sqrt(mean**2 + 4 * variance)
        return pt.log((mean + root) / 2), 2 * variance / ((mean + root) * root)

    def smoother_steps(
        self, x: Tensor, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> list[Tensor]:
        """The a, b, c and d of `custom_ops.kernels.steps`, around variances v at coordinates x."""
        if self.is_rooted:
            return self._rooted_steps(v, returns, known, dt, p)
        mean, variance = self.log_step_given_return(v, returns, known, dt, p)
        nudged = self.log_step_given_return(v * np.exp(_NUDGE), returns, known, dt, p)
        slope, growth = (nudged[0] - mean) / _NUDGE, pt.log(variance / nudged[1]) / _NUDGE
        return [mean - slope * x, slope, pt.exp(-growth * x) / variance, growth]

    def _rooted_steps(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> list[Tensor]:
        """`smoother_steps` for the coordinates that follow the volatility."""
        mean, variance = self.step_given_return(v, returns, known, dt, p)
        nudged = self.step_given_return(v * np.exp(_NUDGE), returns, known, dt, p)[0]
        change = (nudged - mean) / np.expm1(_NUDGE)
        floor = self._floor(variance, v, returns, known, dt, p)
        return [mean - change, change / v, (variance - floor) / v, floor]

    def _floor(
        self, variance: Tensor, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> Tensor:
        """What is left of the `variance` of `step_given_return` if the step starts from zero."""
        return pt.zeros_like(v)


def normal_quantile(uniform: Tensor) -> Tensor:
    """The standard normal at a rank."""
    return np.sqrt(2) * pt.erfcinv(2 * (1 - uniform))


def _draw_t(
    mean: Tensor, root: Tensor, lean: Tensor, own: Tensor, df: Tensor, size: Tensor
) -> Tensor:
    return mean + root * student_t_shock(pm.Normal.dist(lean, own, size=size), df)


def _logp_t(
    value: Tensor, mean: Tensor, root: Tensor, lean: Tensor, own: Tensor, df: Tensor
) -> Tensor:
    score, slope = normal_score((value - mean) / root, df)
    return pm.logp(pm.Normal.dist(lean, own), score) + pt.log(slope / root)
