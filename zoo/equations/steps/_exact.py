"""Heston's exact transition (Lamoureux and Paseka, 2009)."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_ops import DrawReturns, DrawVariances, ReturnLogp, VarianceLogp
from zoo.backend import Tensor
from zoo.equations._values import Values
from zoo.equations.steps._returns import Kept
from zoo.equations.steps._transition import Transition

_SEEDS = 2**53


class Exact(Transition):
    """The paper's equation 39, as the law of the next variance times that of the return given both.

    The step's mean and standard deviation only guide the sampler.
    """

    is_exact = reaches_zero = averages_ends = has_own_returns = True

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        mean, variance = self.law.moments(v, dt, p)
        return mean, pt.sqrt(variance)

    def step_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return VarianceLogp()(v[1:], v[:-1], dt, pt.stack([p.kappa, p.theta, p.sigma]))[0]

    def simulate_path(
        self, rng: Tensor, first: Tensor, dt: Tensor, p: Values, by_step: Sequence[str] = ()
    ) -> tuple[Tensor, Tensor]:
        rng, seed = pt.random.integers(0, _SEEDS, size=1, rng=rng, return_next_rng=True)
        path = DrawVariances()(seed, first[None], dt, pt.stack([p.kappa, p.theta, p.sigma]))
        return rng, pt.maximum(path, 1e-300)

    def next_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        scale = -pt.expm1(-p.kappa * dt) * p.sigma**2 / (2 * p.kappa)
        count = pm.Poisson.dist(v * pt.exp(-p.kappa * dt) / scale)
        return scale * pm.Gamma.dist(2 * p.kappa * p.theta / p.sigma**2 + count, 1.0)

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Kept) -> Tensor:
        inputs = (
            v[1:][kept],
            v[:-1][kept],
            dt[kept],
            pt.stack([p.mu, p.kappa, p.theta, p.sigma, p.rho]),
        )
        return pm.CustomDist.dist(
            *inputs, dist=_draw, logp=_logp, size=inputs[0].shape, class_name="ExactReturns"
        )

    def step_given_return(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        (mean, sd), gone = self._step(v, dt, p), -pt.expm1(-p.kappa * dt)
        integral = p.theta * dt + (v - p.theta) * gone / p.kappa
        cross = p.rho * p.sigma * ((v - p.theta) * (1 - gone) * dt + p.theta * gone / p.kappa)
        slope = known * cross / integral
        return mean + slope * (returns - p.mu * dt + integral / 2), sd**2 - slope * cross


def _draw(v_next: Tensor, v: Tensor, dt: Tensor, parameters: Tensor, size: Tensor) -> Tensor:
    seed = pm.Uniform.dist(0, float(_SEEDS), size=1).astype("int64")
    return DrawReturns()(seed, v_next, v, dt, parameters)


def _logp(value: Tensor, v_next: Tensor, v: Tensor, dt: Tensor, parameters: Tensor) -> Tensor:
    density = ReturnLogp()(value, v_next, v, dt, parameters)[0]
    return pt.switch(pt.isnan(density), -np.inf, density)
