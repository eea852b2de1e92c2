"""Euler steps of the price and its variance, with leverage."""

import pymc as pm
import pytensor
import pytensor.tensor as pt

from zoo.models._evaluate import Tensor
from zoo.models._law import Law
from zoo.models._priors import Values

_LOG_ROOT_2PI = 0.9189385332046727


class Euler:
    """With independent standard normal e1 and e2, and a step of dt years,

    v' = v + drift dt + diffusion sqrt(dt) e1,   conditioned on v' > 0,
    log return = (mu - v/2) dt + sqrt(v dt) (rho e1 + sqrt(1 - rho^2) e2).
    """

    def __init__(self, law: Law) -> None:
        self.law = law

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return v + self.law.drift(v, p) * dt, self.law.diffusion(v, p) * pt.sqrt(dt)

    def _variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        start_mean, start_sd = self.law.start(p)
        mean, sd = self._step(v[:-1], dt, p)
        return (pt.log(v[:1]) - start_mean) / start_sd, (v[1:] - mean) / sd

    def _return_law(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        before, shock = v[:-1], self._variance_shocks(v, dt, p)[1]
        root = pt.sqrt(before) * pt.sqrt(dt)
        return (p.mu - before / 2) * dt + p.rho * root * shock, pt.sqrt(1 - p.rho**2) * root

    def path_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        """The log density of a variance path."""
        first, shock = self._variance_shocks(v, dt, p)
        mean, sd = self._step(v[:-1], dt, p)
        positive = pt.erfc(mean / sd * -(0.5**0.5)) / 2
        steps = -(shock**2) / 2 - pt.log(sd * positive) - _LOG_ROOT_2PI
        start = -(first[0] ** 2) / 2 - pt.log(self.law.start(p)[1] * v[0]) - _LOG_ROOT_2PI
        return start + steps.sum()

    def simulate_path(self, rng: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """The next state of the generator, and a variance path drawn with it."""
        rng, first = pt.random.lognormal(*self.law.start(p), rng=rng, return_next_rng=True)
        rng, uniform = pt.random.uniform(size=dt.shape, rng=rng, return_next_rng=True)

        def step(uniform: Tensor, dt: Tensor, v: Tensor) -> Tensor:
            mean, sd = self._step(v, dt, p)
            shock = 2**0.5 * pt.erfcinv((1 - uniform) * pt.erfc(mean / sd * -(0.5**0.5)))
            return pt.clip(mean + sd * shock, 1e-12, 1e12)

        rest = pytensor.scan(step, [uniform, dt], outputs_info=first, return_updates=False)
        return rng, pt.concatenate([first[None], rest])

    def observe_returns(self, returns: Tensor, v: Tensor, dt: Tensor, p: Values) -> None:
        """Add the returns, given the path, to the current model."""
        pm.Normal("returns", *self._return_law(v, dt, p), observed=returns, dims="return_date")

    def step_given_return(
        self, v: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of the next variance, once the return is known."""
        mean, sd = self._step(v, dt, p)
        shock = (returns - (p.mu - v / 2) * dt) / (pt.sqrt(v) * pt.sqrt(dt))
        return mean + p.rho * sd * shock, (1 - p.rho**2) * sd**2
