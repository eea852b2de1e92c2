"""Steps for a law whose log variance has a linear drift and a constant diffusion."""

import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._values import Values
from zoo.equations.factors import faded_time
from zoo.equations.steps._transition import Transition, normal_quantile


class LogEuler(Transition):
    """Euler steps of log v, which need no conditioning."""

    in_logs = True

    def times(self, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """What the drift, and the square of the diffusion, are multiplied by."""
        return dt, dt

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        drift, diffusion = self.law.log_motion(pt.log(v), p)
        drift_time, shock_time = self.times(dt, p)
        return pt.log(v) + drift * drift_time, diffusion * pt.sqrt(shock_time)

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.log(self._step(v[:-1], dt, p)[1] * v[1:])

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v, dt, p)
        return pt.exp(mean + sd * normal_quantile(uniform))


class OrnsteinUhlenbeck(LogEuler):
    """The law's own lognormal step of the variance, which is exact for any length."""

    def times(self, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        speed = self.law.speed(0.04, p)
        drift_time = faded_time(speed, dt)
        return drift_time, drift_time * (1 - speed * drift_time / 2)
