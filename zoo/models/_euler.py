"""Euler steps of the price and its variance, with leverage."""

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


class Euler:
    """With independent standard normal e1 and e2, and a step of dt years,

        v' = v + drift dt + diffusion sqrt(dt) e1,   conditioned on v' > 0,
        log return = (mu - v/2) dt + sqrt(v dt) (rho e1 + sqrt(1 - rho^2) e2).

    If the model has `return_df`, the last bracket is mapped to the Student-t of the same rank.
    """

    is_exact = False
    allows_student_t = True

    def __init__(self, law: Law) -> None:
        self.law = law

    def _state(self, v: Tensor) -> Tensor:
        """What takes normal steps."""
        return v

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the next state."""
        return v + self.law.drift(v, p) * dt, self.law.diffusion(v, p) * pt.sqrt(dt)

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """What each step's log density lacks to be that of a standard normal e1."""
        mean, sd = self._step(v[:-1], dt, p)
        return pt.log(sd * pt.erfc(mean / sd * -(0.5**0.5)) / 2)

    def _draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v, dt, p)
        return mean + sd * 2**0.5 * pt.erfcinv((1 - uniform) * pt.erfc(mean / sd * -(0.5**0.5)))

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """Each step's e1."""
        mean, sd = self._step(v[:-1], dt, p)
        return (self._state(v)[1:] - mean) / sd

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
            return pt.clip(self._draw(uniform, dt, v, p), 1e-12, 1e12)

        return rng, pytensor.scan(step, [uniform, dt], outputs_info=first, return_updates=False)

    def next_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """A random step from each variance. The parameters may be vectors like v."""
        return self._draw(pm.Uniform.dist(0, 1, size=v.shape), dt, v, p)

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Tensor | slice) -> Tensor:
        """The distribution of the `kept` returns, given the path."""
        before, shock = v[:-1][kept], self.variance_shocks(v, dt, p)[kept]
        mean, root = (p.mu - before / 2) * dt[kept], pt.sqrt(before) * pt.sqrt(dt[kept])
        own = pt.sqrt(1 - p.rho**2)
        if not hasattr(p, "return_df"):
            return pm.Normal.dist(mean + p.rho * root * shock, own * root)
        inputs = mean, root, p.rho * shock, own, p.return_df
        return pm.CustomDist.dist(
            *inputs, dist=_draw_t, logp=_logp_t, size=mean.shape, class_name="StudentTReturns"
        )

    def step_given_return(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of the next state, once the return is `known` (1 or 0)."""
        mean, sd = self._step(v, dt, p)
        shock = (returns - (p.mu - v / 2) * dt) / (pt.sqrt(v) * pt.sqrt(dt))
        if hasattr(p, "return_df"):
            shock = normal_score(shock, p.return_df)[0]
        return mean + known * p.rho * sd * shock, (1 - known * p.rho**2) * sd**2

    def log_step_given_return(self, *arguments: Tensor | Values) -> tuple[Tensor, Tensor]:
        """`step_given_return` for the next log variance, by its mode and curvature."""
        mean, variance = self.step_given_return(*arguments)
        root = pt.sqrt(mean**2 + 4 * variance)
        return pt.log((mean + root) / 2), 2 * variance / ((mean + root) * root)

    def smoother_steps(
        self, x: Tensor, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> list[Tensor]:
        """The a, b, c and d of `custom_ops.kernels.steps`, around variances v at coordinates x."""
        rooted = self.law.square_root_like
        step = self.step_given_return if rooted else self.log_step_given_return
        (mean, variance), nudged = (
            step(at, returns, known, dt, p) for at in (v, v * np.exp(_NUDGE))
        )
        if rooted:
            change = (nudged[0] - mean) / np.expm1(_NUDGE)
            floor = pt.zeros_like(v)
            if self.is_exact:
                # An exact step keeps some spread even when it starts from zero.
                floor = step(floor, returns, known, dt, p)[1]
            return [mean - change, change / v, (variance - floor) / v, floor]
        slope, growth = (nudged[0] - mean) / _NUDGE, pt.log(variance / nudged[1]) / _NUDGE
        return [mean - slope * x, slope, pt.exp(-growth * x) / variance, growth]


def _draw_t(
    mean: Tensor, root: Tensor, lean: Tensor, own: Tensor, df: Tensor, size: Tensor
) -> Tensor:
    return mean + root * student_t_shock(pm.Normal.dist(lean, own, size=size), df)


def _logp_t(
    value: Tensor, mean: Tensor, root: Tensor, lean: Tensor, own: Tensor, df: Tensor
) -> Tensor:
    score, slope = normal_score((value - mean) / root, df)
    return pm.logp(pm.Normal.dist(lean, own), score) + pt.log(slope / root)


class LogEuler(Euler):
    """The same, with normal steps of log v instead of v, which need no conditioning."""

    def _state(self, v: Tensor) -> Tensor:
        return pt.log(v)

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        drift, diffusion = self.law.log_motion(pt.log(v), p)
        return pt.log(v) + drift * dt, diffusion * pt.sqrt(dt)

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.log(self._step(v[:-1], dt, p)[1] * v[1:])

    def _draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v, dt, p)
        return pt.exp(mean + sd * np.sqrt(2) * pt.erfcinv(2 * (1 - uniform)))

    def log_step_given_return(self, *arguments: Tensor | Values) -> tuple[Tensor, Tensor]:
        return self.step_given_return(*arguments)

    def smoother_steps(
        self, x: Tensor, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> list[Tensor]:
        # In closed form, for a drift that is linear in x, so that every variance has one speed.
        # The slope leaves out the return's drift. `kernels.loglinear_returns` has the same steps.
        (drift, size), rest = self.law.log_motion(x, p), returns - (p.mu - v / 2) * dt
        move = moving = rest * (known / pt.sqrt(v))
        if hasattr(p, "return_df"):
            score, slope = normal_score(move / pt.sqrt(dt), p.return_df)
            move, moving = score * pt.sqrt(dt), slope * move
        slope = 1 - self.law.speed(0.04, p) * dt - p.rho * size / 2 * moving
        mean = x + drift * dt + p.rho * size * move
        precision = 1 / ((1 - known * p.rho**2) * size**2 * dt)
        return [mean - slope * x, slope, precision, pt.zeros_like(x)]
