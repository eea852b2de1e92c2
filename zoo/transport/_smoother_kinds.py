"""The smoother of any number of factors, and the faster one of a single factor."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from custom_ops import KernelOp, Smooth, SmoothFactors
from custom_ops.kernels.paths import linear_steps
from zoo.backend import Tensor
from zoo.equations import Values
from zoo.equations.transitions import Around, Transition
from zoo.transport._pseudo_observations import Reference
from zoo.transport._smoother import BaseSmoother
from zoo.transport._whitening import CovarianceCoordinate

_NUDGE = 1e-4


class FactorSmoother(BaseSmoother):
    """It works in the factors themselves. `kernels.paths.factor_smoother` has the method."""

    def reference(self, v: np.ndarray, step_size: np.ndarray) -> Reference:
        # Quotes stop a factor that leaves zero well short of a whole step.
        bends = -(0.3 if self.likelihoods else 1.0) * np.sqrt(step_size) * np.ones(self.count)
        order = np.argsort(v.reshape(len(v), -1) / bends**2, axis=1).reshape(v.shape)
        return Reference(np.array([order, v, np.ones_like(v)]), bends)

    def curvature(self, reference: Reference) -> np.ndarray:
        """The kernel's coordinate adds that of ``log(v) / 2``."""
        v = reference.v.reshape(-1, self.count, 1)
        return super().curvature(reference) + np.eye(self.count) / (2 * v**2)

    def linear_steps(self, laws: np.ndarray, reference: Reference) -> Sequence[np.ndarray]:
        n = self.count
        slope, offset, covariance, _ = np.split(laws.reshape(-1, n, 2 * n + 2), [n, n + 1, -1], 2)
        return offset, slope, np.linalg.inv(covariance)

    def _step_laws(self, at: Around, p: Values) -> Tensor:
        step, n = self.transition, self.count
        ends = self._as_path(self._table("reference")[1])[1:]
        # A step is normal in the volatility, so one that rises far is wider than its start says.
        wide = at._replace(v=pt.maximum(at.v, ends))
        mean, covariance = step.step_around(wide, p)
        offset = mean - step.next_mean(wide.v, at.dt, p) + step.next_mean(at.v, at.dt, p) - ends
        growth = (1 - step.floor_share(wide, p)) / wide.v
        nudges = 1 + _NUDGE * np.eye(n).reshape(n, 1, *self.rough.shape[1:])
        changes = (step.step_around(wide.scaled(nudges), p)[0] - mean).reshape((n, -1, n))
        slope = changes.transpose(1, 2, 0) / (_NUDGE * wide.v.reshape((-1, 1, n)))
        columns = zip((slope, offset, covariance, growth), (n, 1, n, 1), strict=True)
        return pt.concatenate([x.reshape((-1, width)) for x, width in columns], axis=1)

    def _op(self, inverse: bool) -> KernelOp:
        return SmoothFactors(inverse, tuple(range(self.count)))


class Smoother(BaseSmoother):
    """That of one factor, in its volatility or its log. `kernels.paths.smoother` has the method.

    Its steps are nearer to normal there, which matters most where no quotes pin the path.
    """

    @property
    def has_daily_gains(self) -> bool:
        """Under a large covariance, that depends on which buckets a date has."""
        return any(isinstance(each, CovarianceCoordinate) for each in self.coordinates)

    def reference(self, v: np.ndarray, step_size: np.ndarray) -> Reference:
        # The coordinate bends where one step of the volatility could reach zero.
        bend = float(min(step_size, np.median(v) / 4))
        if self.transition.reaches_zero:
            bend = -np.sqrt(bend) / (2 if self.transition.is_exact else 1)
        return bent_reference(v, bend if self.is_rooted else 0.0)

    def linear_steps(self, laws: np.ndarray, reference: Reference) -> Sequence[np.ndarray]:
        return list(linear_steps(laws, reference.rows, reference.bends)[..., None, None])

    def _observed(self, p: Values) -> list[Tensor]:
        if not self.has_daily_gains:
            return super()._observed(p)
        (coordinates, levels), bands = self.features(p), [self.zero()] * 3
        for group in range(self._groups):
            rows = slice(group * self._width, (group + 1) * self._width)
            weights = pt.exp(coordinates @ self._table("gains")[rows])
            # This keeps the precision positive definite.
            between = pt.sqrt(weights * pt.concatenate([weights[:1], weights[:-1]]))
            bands[0] += weights * (levels @ self._table("slopes")[rows])
            bands[1] += weights * self._table("diagonal")[group]
            bands[2] += between * self._table("lower")[group]
        return bands

    def _step_laws(self, at: Around, p: Values) -> Tensor:
        step = self.transition
        if not self.is_rooted:
            return pt.stack(step.steps_in_logs(self._table("reference")[0, :-1], at, p))
        mean, variance = step.step_around(at, p)
        change = (step.step_around(at.scaled(np.exp(_NUDGE)), p)[0] - mean) / np.expm1(_NUDGE)
        floor = variance * step.floor_share(at, p)
        return pt.stack([mean - change, change / at.v, (variance - floor) / at.v, floor])

    def _op(self, inverse: bool) -> KernelOp:
        return Smooth(inverse)


def bent_reference(v: np.ndarray, bend: float) -> Reference:
    """One factor's path as x, v and dv/dx, where x is the coordinate with this bend."""
    vol = np.sqrt(v)
    if not bend:
        x, v_x = np.log(v), v
    elif bend < 0:
        gap = -np.expm1(vol / bend)
        x, v_x = vol - bend * np.log(gap), 2 * vol * gap
    else:
        x, v_x = vol - bend / vol, 2 * vol * v / (v + bend)
    return Reference(np.array([x, v, v_x]), np.array([bend]))


def smoother_for(transition: Transition) -> type[BaseSmoother]:
    """The smoother of a path that takes these steps."""
    return FactorSmoother if transition.dynamics.factors else Smoother
