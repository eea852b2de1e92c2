"""The smoother of a path that may jump."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations import Values
from zoo.equations.steps import MatchedWithJumps
from zoo.geometry._path_steps import Around, rooted_steps
from zoo.geometry._smoother import Smoother


class JumpSmoother(Smoother):
    """Each step is calm or jumps in the shares that the pilot fit found for it.

    One normal law for all steps would be too wide on calm dates, and would fight each jump.
    """

    transition: MatchedWithJumps

    @cached_property
    def _chances(self) -> Tensor:
        return pytensor.shared(np.zeros(len(self.returns)), "smoother_chances")

    def arrays(self) -> list[Tensor]:
        return [*super().arrays(), self._chances]

    def of_reference(self, v: Tensor, p: Values) -> dict[Tensor, Tensor]:
        step, returns = self.transition, pt.constant(self.returns.fillna(0).to_numpy())
        with_return = step.return_law.jumps_given(step, v, returns, self.dt, p).chance
        origins = step.origins(v, self.dt, p)
        without = pt.sigmoid(origins.jumped - origins.calm)
        return {self._chances: pt.switch(self.returns.notna().to_numpy(), with_return, without)}

    def _step_laws(self, at: Around, p: Values) -> list[Tensor]:
        def blend(*given: Any) -> tuple[Tensor, Tensor]:
            calm, jumped = self.transition.branches(*given)
            of_calm, of_jump = (1 - self._chances) / calm.variance, self._chances / jumped.variance
            precision = of_calm + of_jump
            return (of_calm * calm.mean + of_jump * jumped.mean) / precision, 1 / precision

        return rooted_steps(self.transition, at, p, blend)
