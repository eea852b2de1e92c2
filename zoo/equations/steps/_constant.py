"""The step of a variance that never moves."""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._values import Values
from zoo.equations.steps._returns import Kept
from zoo.equations.steps._transition import Transition


class Unmoving(Transition):
    """Normal returns, and a variance that stays where it is."""

    is_exact = has_own_returns = True

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return v, pt.zeros_like(v)

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.zeros_like(dt)

    def simulate_path(
        self, rng: Tensor, first: Tensor, dt: Tensor, p: Values, by_step: Sequence[str] = ()
    ) -> tuple[Tensor, Tensor]:
        return rng, first + pt.zeros_like(dt)

    def next_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return v.copy()

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Kept) -> Tensor:
        mean, sd = (p.mu - p.theta / 2) * dt[kept], pt.sqrt(p.theta * dt[kept])
        # An Op of its own, unlike that of pm.Normal, can carry the model's specification.
        return pm.CustomDist.dist(mean, sd, dist=_normal, size=mean.shape, class_name="Returns")

    def return_scores(self, v: Tensor, returns: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self.return_law.bracket(p.theta, returns, dt, p)[0]


def _normal(mean: Tensor, sd: Tensor, size: Tensor) -> Tensor:
    return pm.Normal.dist(mean, sd, size=size)
