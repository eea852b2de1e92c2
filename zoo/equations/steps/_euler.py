"""The papers' Euler steps of the variance."""

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._values import Values
from zoo.equations.steps._returns import score_at
from zoo.equations.steps._transition import Transition


class Euler(Transition):
    """``v' = v + drift dt + diffusion sqrt(dt) e1``, conditioned on v' > 0.

    The condition gives e1 a positive mean near zero variance. That adds a drift to the variance
    and, through the leverage, to the price.
    """

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return v + self.law.drift(v, p) * dt, self.law.diffusion(v, p) * pt.sqrt(dt)

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v[:-1], dt, p)
        return pt.log(sd * pt.erfc(mean / sd * -(0.5**0.5)) / 2)

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v, dt, p)
        return mean + sd * 2**0.5 * pt.erfcinv((1 - uniform) * pt.erfc(mean / sd * -(0.5**0.5)))

    def variance_scores(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v[:-1], dt, p)
        above = pt.erfc((v[1:] - mean) / sd * 0.5**0.5) / pt.erfc(mean / sd * -(0.5**0.5))
        return -score_at(above)

    def next_mean(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self._step(v, dt, p)[0] + self.added_drifts(v, dt, p)[0] * dt

    def added_drifts(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """What the condition adds to the annual drifts of the variance and of the log price."""
        mean, sd = self._step(v, dt, p)
        mean_shock = np.sqrt(2 / np.pi) / pt.erfcx(mean / sd * -(0.5**0.5))
        return sd * mean_shock / dt, p.rho * pt.sqrt(v / dt) * mean_shock
