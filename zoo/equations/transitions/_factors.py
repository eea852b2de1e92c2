"""A step of a sum of factors."""

from functools import reduce
from operator import add

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._priors import Values
from zoo.equations.dynamics import FactorSum
from zoo.equations.transitions._one_factor import Matched
from zoo.equations.transitions._transition import Around, Transition


class MatchedSum(Transition):
    """Each factor takes its own matched step.

    The return is the sum of independent parts, each as that step would make it. So its
    variance is the sum of theirs, and so is its move from leverage.
    """

    dynamics: FactorSum
    averages_ends = reaches_zero = True

    def __init__(self, dynamics: FactorSum, student_t: bool = False) -> None:
        super().__init__(dynamics, student_t)
        self.each = Matched(dynamics.each)

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        steps = [self.each._step(x, dt, part) for x, part in self.dynamics.split(v, p)]
        means, sds = zip(*steps, strict=True)
        return pt.stack(means, axis=-1), pt.stack(sds, axis=-1)

    def next_mean(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self.dynamics.by_factor(lambda x, part: self.each.next_mean(x, dt, part), v, p)

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self.dynamics.by_factor(lambda x, part: self.each.variance_shocks(x, dt, part), v, p)

    def step_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.add(*(self.each.step_logp(x, dt, part) for x, part in self.dynamics.split(v, p)))

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        parts = enumerate(self.dynamics.split(v, p))
        return pt.stack([self.each.draw(uniform[..., i], dt, *part) for i, part in parts], axis=-1)

    def given_path(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        parts = [self.each.given_path(x, dt, part) for x, part in self.dynamics.split(v, p)]
        variances, moves = zip(*parts, strict=True)
        return reduce(add, variances), reduce(add, moves)

    def unexplained(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        parts = self.dynamics.split(v, p)
        left = pt.add(*((1 - part.rho**2) * self.each.within_steps(x) for x, part in parts))
        return left / self.given_path(v, dt, p)[0]

    def step_given_return(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        total, dynamics = self.dynamics.total(v), self.dynamics.each
        shock, shown = self.return_distribution.innovation(total, returns, dt, p)
        surprise = known * shock * pt.sqrt(total * dt)
        # The return's variance and its covariance with each factor, as the steps' own imply.
        steps, spread = [], 0.0
        for x, part in self.dynamics.split(v, p):
            mean, variance = dynamics.rough_moments(x, dt, part)
            time = variance / dynamics.diffusion(x, part) ** 2
            steps.append((mean, variance, time * dynamics.with_the_price(x, part)))
            spread += time * x
        means = pt.stack([mean + surprise / spread * shared for mean, _, shared in steps], axis=-1)
        _, variances, shared = (pt.stack(x, axis=-1) for x in zip(*steps, strict=True))
        explained = (known * shown / spread)[..., None] * shared
        alone = variances[..., None] * np.eye(len(steps))
        return means, alone - explained[..., None] * shared[..., None, :]

    def floor_share(self, at: Around, p: Values) -> Tensor:
        return self.dynamics.by_factor(
            lambda x, part: self.each.floor_share(at._replace(v=x), part), at.v, p
        )
