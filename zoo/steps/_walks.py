"""Random walks on parameters, in their own units."""

from functools import cached_property
from math import exp

import numpy as np
import pymc as pm

from zoo.steps._base import Moved, Step, Variables, replaced
from zoo.steps._functions import Function
from zoo.steps._target import Density, State

_LEAST_JUMPS = 6  # in a sweep, since most fail and one costs little beside the other steps


class RandomWalk(Step):
    """Random-walk Metropolis on a block of variables. Tuning learns its covariance and size.

    Examples
    --------
    >>> pm.sample(model=model, step=zoo.steps.RandomWalk(["sigma", "rho"], model))  # doctest: +SKIP
    """

    name = "random_walk"

    def __init__(self, vars: Variables, model: pm.Model | None = None) -> None:
        super().__init__(vars, model)

    def _reset(self) -> None:
        super()._reset()
        self._log_size = 0.0
        self._mean, self._covariance, self._root = np.empty(0), np.empty((0, 0)), np.empty((0, 0))

    def _move(self, state: State) -> Moved:
        return self._walk(state, self._logp)

    def _walk(self, state: State, logp: Density) -> Moved:
        x = state[self._positions]
        if not self._mean.size:
            self._mean, self._root = x, np.diag(0.05 * np.abs(x) + 1e-3)
            self._covariance = self._root**2
        shock = self._root.dot(self.rng.standard_normal(len(x)))
        moved = replaced(state, self._positions, x + exp(self._log_size) * shock)
        accepted = bool(self._accepts(-logp(state) + logp(moved)))
        state = moved if accepted else state
        if self.tune:
            self._log_size += self._gain * (accepted - (0.44 if len(x) == 1 else 0.3))
            if len(x) > 1:
                self._learn(state[self._positions])
        return state, {"accepted": float(accepted)}

    def _learn(self, x: np.ndarray) -> None:
        gap, share = x - self._mean, 2 / (self._count + 20 * len(x))
        self._mean = self._mean + share * gap
        self._covariance += share * (np.outer(gap, gap) - self._covariance)
        self._root = np.linalg.cholesky(self._covariance)


class IntegerWalk(Step):
    """Random-walk Metropolis on discrete variables, one element at a time.

    It suits a switch, a count or a date. Tuning learns how far each element can jump.

    Examples
    --------
    >>> pm.sample(model=model, step=zoo.steps.IntegerWalk("break_date", model))  # doctest: +SKIP
    """

    name = "integer_walk"
    _moves_integers = True

    def __init__(self, vars: Variables, model: pm.Model | None = None) -> None:
        super().__init__(vars, model)

    @cached_property
    def _own_priors(self) -> list[Function]:
        """For each element, its variable's term alone. Other terms may use it as an index."""
        target = self._target
        return [target.term(name) for name in self._names for _ in target.layout.positions([name])]

    def _reset(self) -> None:
        super()._reset()
        self._log_reach = np.array(1.0)

    def _move(self, state: State) -> Moved:
        shares = []
        for _ in range(-(-_LEAST_JUMPS // len(self._positions))):
            state, share = self._jump_each(state)
            shares.append(share)
        return state, {"accepted": sum(shares) / len(shares)}

    def _jump_each(self, state: State) -> tuple[State, float]:
        count = len(self._positions)
        # Tails as long as Cauchy's cross a gap between likely values now and then.
        lengths = np.exp(self._log_reach) * self.rng.standard_cauchy(count)
        jumps = np.copysign(np.ceil(np.minimum(np.abs(lengths), 1e6)), lengths)
        accepted = np.zeros(count, bool)
        for i, position in enumerate(self._positions):
            moved = replaced(state, position, state[position] + jumps[i])
            is_possible = np.isfinite(self._own_priors[i](moved)[0])
            accepted[i] = is_possible and self._accepts(-self._logp(state) + self._logp(moved))
            state = moved if accepted[i] else state
        self._log_reach = np.maximum(self._log_reach + self._gain * (accepted - 0.3), -1)
        return state, float(accepted.mean())
