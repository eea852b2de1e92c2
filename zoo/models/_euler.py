"""Euler steps of the price and its variance, with leverage."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from zoo.models._evaluate import Tensor
from zoo.models._law import Law
from zoo.models._priors import Values

_LOG_ROOT_2PI = 0.9189385332046727


class Euler:
    """With independent e1 and e2 of mean 0 and variance 1, and a step of dt years,

        v' = v + drift dt + diffusion sqrt(dt) e1,   conditioned on v' > 0,
        log return = (mu - v/2) dt + sqrt(v dt) (rho e1 + sqrt(1 - rho^2) e2).

    e1 is normal. e2 is Student-t if the model has `return_df`, and otherwise normal.
    """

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

    def path_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The log density of a variance path, given its first value."""
        shock = self.variance_shocks(v, dt, p)
        return (-(shock**2) / 2 - self._log_scale(v, dt, p) - _LOG_ROOT_2PI).sum()

    def simulate_path(
        self, rng: Tensor, first: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        """The next state of the generator, and the variances after the first."""
        rng, uniform = pt.random.uniform(size=dt.shape, rng=rng, return_next_rng=True)

        def step(uniform: Tensor, dt: Tensor, v: Tensor) -> Tensor:
            return pt.clip(self._draw(uniform, dt, v, p), 1e-12, 1e12)

        return rng, pytensor.scan(step, [uniform, dt], outputs_info=first, return_updates=False)

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Tensor | slice) -> Tensor:
        """The distribution of the `kept` returns, given the path."""
        before, shock = v[:-1], self.variance_shocks(v, dt, p)
        root = pt.sqrt(before) * pt.sqrt(dt)
        mean = ((p.mu - before / 2) * dt + p.rho * root * shock)[kept]
        sd = (pt.sqrt(1 - p.rho**2) * root)[kept]
        if hasattr(p, "return_df"):
            return pm.StudentT.dist(p.return_df, mu=mean, sigma=sd * pt.sqrt(1 - 2 / p.return_df))
        return pm.Normal.dist(mean, sd)

    def step_given_return(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        """About the mean and variance of the next state, once the return is `known` (1 or 0)."""
        mean, sd = self._step(v, dt, p)
        shock = (returns - (p.mu - v / 2) * dt) / (pt.sqrt(v) * pt.sqrt(dt))
        share = known
        if hasattr(p, "return_df"):
            # A large return is put down to the heavy tail, and so says less about e1.
            noise = (p.return_df - 2 + shock**2) / (p.return_df - 1)
            share /= p.rho**2 + (1 - p.rho**2) * noise
        return mean + share * p.rho * sd * shock, (1 - share * p.rho**2) * sd**2

    def log_step_given_return(self, *arguments: Tensor | Values) -> tuple[Tensor, Tensor]:
        """`step_given_return` for the next log variance, by its mode and curvature."""
        mean, variance = self.step_given_return(*arguments)
        root = pt.sqrt(mean**2 + 4 * variance)
        return pt.log((mean + root) / 2), 2 * variance / ((mean + root) * root)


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
