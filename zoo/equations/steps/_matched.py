"""The default steps: positive, with the law's own conditional mean and variance."""

import pytensor.tensor as pt

from custom_ops import MatchedShocks, MatchedVariances
from custom_ops.kernels.paths import shape_table
from zoo.backend import Tensor
from zoo.equations._values import Values
from zoo.equations.factors import log_moments
from zoo.equations.steps._transition import Transition, normal_quantile


class _WithMoments(Transition):
    """A step whose next variance has the law's `moments`.

    Given the path the return is normal. Its variance is the mean of the step's two ends, and its
    leverage is in proportion to the surprise in the variance, as both are in continuous time. With
    the variance at the start alone, a return would pin `mu` wherever the path nears zero. With
    that expected over the step, a huge `sigma` could pass for fat tails.

    Student-t returns need a normal bracket for their mean to be right, so they keep the equation
    of `Transition`, with the variance expected over the step.
    """

    averages_ends = True

    def next_mean(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self.law.moments(v, dt, p)[0]

    def return_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return (v + self.next_mean(v, dt, p)) / 2

    def _rough_return_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return (v + self.law.rough_moments(v, dt, p)[0]) / 2

    def given_path(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        slope, surprise = self.leverage(v, dt, p)
        return (v[:-1] + v[1:]) / 2, slope * surprise

    def leverage(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """Each return's slope on the surprise in the variance, and that surprise."""
        mean, variance = self.law.moments(v[:-1], dt, p)
        return p.rho * pt.sqrt((v[:-1] + mean) / 2 * dt / variance), v[1:] - mean


class Matched(_WithMoments):
    """The step of `kernels.paths.matched_step`, which has a square-root law's skewness."""

    reaches_zero = True

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        mean, variance = self.law.rough_moments(v, dt, p)
        return mean, pt.sqrt(variance)

    def _shocks(self, v: Tensor, dt: Tensor, p: Values) -> list[Tensor]:
        return MatchedShocks()(v[1:], *self.law.moments(v[:-1], dt, p), shape_table())

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self._shocks(v, dt, p)[0]

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return -self._shocks(v, dt, p)[1]

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        arrays = map(pt.atleast_1d, (normal_quantile(uniform), *self.law.moments(v, dt, p)))
        v_next = MatchedVariances()(*arrays, shape_table())
        return v_next if v.ndim else v_next[0]


class Lognormal(_WithMoments):
    """A lognormal step. It has twice that skewness, as a diffusion in proportion to v does."""

    in_logs = True

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return log_moments(*self.law.rough_moments(v, dt, p))

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, sd = log_moments(*self.law.moments(v[:-1], dt, p))
        return (pt.log(v[1:]) - mean) / sd

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.log(log_moments(*self.law.moments(v[:-1], dt, p))[1] * v[1:])

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        mean, sd = log_moments(*self.law.moments(v, dt, p))
        return pt.exp(mean + sd * normal_quantile(uniform))
