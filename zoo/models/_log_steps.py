"""Steps for a law whose log variance has a linear drift and a constant diffusion."""

import pytensor.tensor as pt

from zoo.models._evaluate import Tensor
from zoo.models._moments import faded_time
from zoo.models._priors import Values
from zoo.models._returns import normal_score
from zoo.models._transition import Transition, normal_quantile


class LogEuler(Transition):
    """Euler steps of log v, which need no conditioning."""

    in_logs = True

    def _times(self, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """What the drift, and the square of the diffusion, are multiplied by."""
        return dt, dt

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        drift, diffusion = self.law.log_motion(pt.log(v), p)
        drift_time, shock_time = self._times(dt, p)
        return pt.log(v) + drift * drift_time, diffusion * pt.sqrt(shock_time)

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.log(self._step(v[:-1], dt, p)[1] * v[1:])

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v, dt, p)
        return pt.exp(mean + sd * normal_quantile(uniform))

    def smoother_steps(
        self, x: Tensor, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> list[Tensor]:
        # In closed form, since every variance has one speed. The slope leaves out the return's
        # drift. `kernels.loglinear_returns` has the same steps.
        drift, diffusion = self.law.log_motion(x, p)
        drift_time, shock_time = self._times(dt, p)
        sd = diffusion * pt.sqrt(shock_time)
        shock = moving = (returns - (p.mu - v / 2) * dt) * (known / pt.sqrt(v * dt))
        if hasattr(p, "return_df"):
            shock, steepness = normal_score(shock, p.return_df)
            moving = steepness * moving
        slope = 1 - self.law.speed(0.04, p) * drift_time - p.rho * sd / 2 * moving
        mean = x + drift * drift_time + p.rho * sd * shock
        precision = 1 / ((1 - known * p.rho**2) * sd**2)
        return [mean - slope * x, slope, precision, pt.zeros_like(x)]


class OrnsteinUhlenbeck(LogEuler):
    """The law's own lognormal step of the variance, which is exact for any length."""

    def _times(self, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        speed = self.law.speed(0.04, p)
        drift_time = faded_time(speed, dt)
        return drift_time, drift_time * (1 - speed * drift_time / 2)
