"""Metropolis steps in the sampler's coordinates, where the posterior is nearly a round normal.

There a path is a function of the parameters and of independent shocks. So a parameter that moves
while the shocks stay carries the path along, and the quotes keep fitting.
"""

from abc import abstractmethod
from functools import cached_property
from math import cos, exp, inf, log1p, pi, sin, sqrt

import numpy as np
import pymc as pm

from zoo.blocks import PathRV
from zoo.steps._base import Moved, Step, Variables, is_discrete, replaced
from zoo.steps._target import Density, State

_DF = 10  # of the Student-t reference, whose tails should outlast the posterior's
_JOINT_MOVES = 4
_WINDOW_ENDS = (0.04, 0.1, 0.2, 0.45, 0.9)  # shares of the tuning
_BLOCK, _MOST_BLOCKS = 16, 12


class _InCoordinates(Step):
    """`_move` sets the current `_point`, `_state` and `_point_logp`, which `_try` then updates."""

    @cached_property
    def _logp(self) -> Density:
        return self._target.logp(self._target.terms)

    @cached_property
    def _positions(self) -> np.ndarray:
        return self._target.coordinates.layout.positions(self._names)

    @abstractmethod
    def _update(self) -> float:
        """Make some moves, and return the share that was accepted."""

    def _move(self, state: State) -> Moved:
        self._point, self._state = self._target.coordinates.point(state), state
        self._point_logp = self._logp(state) + self._target.coordinates.state(self._point)[1]
        accepted = self._update() if self._point_logp > -inf else 0.0
        return self._state, {"accepted": accepted}

    def _try(self, positions: np.ndarray, values: np.ndarray, correction: float = 0.0) -> bool:
        """Propose other values for some coordinates."""
        point = replaced(self._point, positions, values)
        state, log_jacobian = self._target.coordinates.state(point)
        logp = self._logp(state) + log_jacobian
        accepted = bool(logp < inf and self._accepts(logp - self._point_logp + correction))
        if accepted:
            self._point, self._state, self._point_logp = point, state, logp
        return accepted

    def _crank_nicolson(self, x: np.ndarray, log_angle: float) -> tuple[np.ndarray, float]:
        """A proposal that keeps a standard Student-t distribution, and Hastings's log correction.

        It is a Crank-Nicolson step, at a scale drawn given x. A right angle draws almost afresh.
        """
        angle, shape, square = exp(log_angle), (_DF + len(x)) / 2, float(x.dot(x))
        scale = sqrt((_DF + square) / 2 / self.rng.standard_gamma(shape))
        proposed = cos(angle) * x + sin(angle) * scale * self.rng.standard_normal(len(x))
        return proposed, shape * (log1p(float(proposed.dot(proposed)) / _DF) - log1p(square / _DF))

    def _adapted(self, log_angle: float, accepted: bool) -> float:
        return min(log_angle + self._gain * (accepted - 0.3), np.log(pi / 2))


class Interweave(_InCoordinates):
    """Metropolis on parameters, which carries the variance paths along. It takes no gradient.

    Taken in turn with a step on the path alone, it is Yu and Meng's (2011) interweaving. Each sweep
    walks along every axis of a covariance that tuning learns, and then moves all the parameters at
    once a few times.

    Parameters
    ----------
    vars : variables or names, optional
        The default is every continuous variable but the paths.
    model : pymc.Model, optional

    Examples
    --------
    >>> with zoo.heston(data, errors="vega"):  # doctest: +SKIP
    ...     idata = pm.sample(step=[zoo.steps.KalmanBlocks(), zoo.steps.Interweave()])
    """

    name = "interweave"

    def __init__(self, vars: Variables | None = None, model: pm.Model | None = None) -> None:
        super().__init__(parameters_of(pm.modelcontext(model)) if vars is None else vars, model)

    def _reset(self) -> None:
        super()._reset()
        self._centre = np.empty(0)
        self._window: list[np.ndarray] = []

    def _use(self, centre: np.ndarray, root: np.ndarray) -> None:
        """Take the parameters' coordinates for ``centre + root @ x``, with x standard."""
        self._centre, self._root, self._inverse = centre, root, np.linalg.inv(root)
        self._log_widths, self._log_angle = np.full(len(centre), np.log(2.4)), 0.0

    def _update(self) -> float:
        if not self._centre.size:
            self._use(self._point[self._positions], np.eye(len(self._positions)))
        accepted = [*self._walk_each_axis(), *(self._move_jointly() for _ in range(_JOINT_MOVES))]
        if self.tune:
            self._learn()
        return sum(accepted) / len(accepted)

    def _walk_each_axis(self) -> list[bool]:
        positions = self._positions
        moves = self._root * (np.exp(self._log_widths) * self.rng.standard_normal(len(positions)))
        accepted = [self._try(positions, self._point[positions] + move) for move in moves.T]
        if self.tune:
            # A user's parameter may start with a scale that is wrong a thousandfold.
            self._log_widths += 3 * self._gain * (np.array(accepted) - 0.44)
        return accepted

    def _move_jointly(self) -> bool:
        x = self._inverse.dot(self._point[self._positions] - self._centre)
        proposed, correction = self._crank_nicolson(x, self._log_angle)
        accepted = self._try(self._positions, self._centre + self._root.dot(proposed), correction)
        self._log_angle = self._adapted(self._log_angle, accepted)
        return accepted

    def _learn(self) -> None:
        """At the end of a window of the tuning, take the mean and covariance of its draws."""
        self._window.append(self._point[self._positions])
        ends = [round(share * self._tuning_sweeps) for share in _WINDOW_ENDS]
        if self._count not in ends or len(self._window) < 20:
            return
        draws, self._window = np.array(self._window), []
        covariance = np.atleast_2d(np.cov(self._inverse @ draws.T))
        # Few draws are pooled with what the walks' widths say of each axis.
        trust = len(draws) / (len(draws) + 3 * len(self._centre))
        walked = np.diag((np.exp(self._log_widths) / 2.4) ** 2)
        root = np.linalg.cholesky(trust * covariance + (1 - trust) * walked)
        self._use(draws.mean(axis=0), self._root @ root)


class PathShocks(_InCoordinates):
    """Metropolis on blocks of the shocks from which the smoother builds each variance path.

    It serves any model, whatever observes the path: your own, two factors or surface errors.

    Examples
    --------
    >>> with model:  # doctest: +SKIP
    ...     idata = pm.sample(step=[zoo.steps.PathShocks(), zoo.steps.Interweave()])
    """

    name = "path_shocks"

    def __init__(self, model: pm.Model | None = None) -> None:
        model = pm.modelcontext(model)
        paths = paths_of(model)
        if not (paths and all(model.rvs_to_transforms[model[name]] for name in paths)):
            raise ValueError("PathShocks needs a free variance path, with its transform")
        super().__init__(paths, model)

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        count = min(-(-len(self._positions) // _BLOCK), _MOST_BLOCKS)
        return np.array_split(self._positions, count)

    def _reset(self) -> None:
        super()._reset()
        self._log_angles = [0.0] * _MOST_BLOCKS

    def _update(self) -> float:
        total = 0
        for i, block in enumerate(self._blocks):
            proposed, correction = self._crank_nicolson(self._point[block], self._log_angles[i])
            accepted = self._try(block, proposed, correction)
            self._log_angles[i] = self._adapted(self._log_angles[i], accepted)
            total += accepted
        return total / len(self._blocks)


def paths_of(model: pm.Model) -> list[str]:
    """The names of the free variance paths."""
    return [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, PathRV)]


def parameters_of(model: pm.Model) -> list[str]:
    """The names of all the other continuous variables."""
    continuous = [rv.name for rv in model.free_RVs if not is_discrete(rv)]
    return [name for name in continuous if name not in paths_of(model)]
