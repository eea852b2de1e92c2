"""A step of two factors."""

from typing import NamedTuple

import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._priors import Values
from zoo.equations.dynamics import FactorPair
from zoo.equations.transitions._one_factor import Matched
from zoo.equations.transitions._transition import Transition


class PairGivenReturn(NamedTuple):
    """The next variances' means and covariances, roughly, once the return is known."""

    means: Tensor
    variances: Tensor
    covariance: Tensor


class MatchedPair(Transition):
    """Each factor takes its own matched step.

    The return is the sum of two independent parts, each as that step would make it. So its
    variance is the sum of theirs, and so is its move from leverage.
    """

    law: FactorPair
    averages_ends = reaches_zero = True

    def __init__(self, law: FactorPair, student_t: bool = False) -> None:
        super().__init__(law, student_t)
        self.each = Matched(law.each)

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        steps = [self.each._step(x, dt, part) for x, part in self.law.split(v, p)]
        means, sds = zip(*steps, strict=True)
        return pt.stack(means, axis=-1), pt.stack(sds, axis=-1)

    def next_mean(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self.law.by_factor(lambda x, part: self.each.next_mean(x, dt, part), v, p)

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self.law.by_factor(lambda x, part: self.each.variance_shocks(x, dt, part), v, p)

    def step_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.add(*(self.each.step_logp(x, dt, part) for x, part in self.law.split(v, p)))

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        parts = enumerate(self.law.split(v, p))
        return pt.stack([self.each.draw(uniform[..., i], dt, *part) for i, part in parts], axis=-1)

    def given_path(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        fast, slow = (self.each.given_path(x, dt, part) for x, part in self.law.split(v, p))
        return fast[0] + slow[0], fast[1] + slow[1]

    def unexplained(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        parts = self.law.split(v, p)
        left = pt.add(*((1 - part.rho**2) * self.each.within_steps(x) for x, part in parts))
        return left / self.given_path(v, dt, p)[0]

    def surprise(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        """The diffusion's expected part of each return, and the share of it that is known."""
        variance = self.law.total(v)
        shock, shown = self.return_law.innovation(variance, returns, dt, p)
        return known * shock * pt.sqrt(variance * dt), known * shown

    def pair_given_return(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> PairGivenReturn:
        """`step_given_return` for both factors."""
        mean, sd = self._step(v, dt, p)
        surprise, shown = self.surprise(v, returns, known, dt, p)
        # The return's variance and its covariance with each factor, as the steps' own imply.
        shares = (sd / self.law.diffusion(v, p)) ** 2
        variance, shared = (shares * v).sum(axis=-1), shares * self.law.with_the_price(v, p)
        explained = (shown / variance)[..., None] * shared
        return PairGivenReturn(
            means=mean + (surprise / variance)[..., None] * shared,
            variances=sd**2 - explained * shared,
            covariance=-explained[..., 0] * shared[..., 1],
        )
