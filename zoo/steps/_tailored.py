"""Metropolis on one number, with a proposal fitted to its conditional density."""

from collections.abc import Callable
from functools import cached_property
from math import inf, isfinite, isnan, log, log1p, nan
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace
from pytensor.graph.traversal import graph_inputs

from zoo.backend import Tensor
from zoo.blocks import path_terms
from zoo.steps._base import Moved, Step, Variables, replaced
from zoo.steps._target import Density, State, Target

_DF = 14
_STEADY, _ENOUGH_SWEEPS = 0.1, 50  # the spread of a log scale that can be held, and to judge it by


class _Proposal(NamedTuple):
    """The law of a candidate from some state."""

    centre: float
    scale: float


class Tailored(Step):
    """Metropolis on one number, proposing from a Newton step on its conditional density.

    The proposal is Student-t with 14 degrees of freedom. The reverse proposal is
    built at the candidate, which keeps the step reversible. With quotes, Heston's exact transition
    is left to judge the candidate, and normal steps tailor it at a tenth of the cost.

    If the curvature hardly varies while tuning, it is then held, and only the slope is measured.

    Parameters
    ----------
    var : variable or str
    model : pymc.Model, optional
    linearise : bool
        Take the quotes' part of the curvature from prices linearised in the parameter, as Forbes
        et al. (2004) do for `lam` and `rho`. The proposal is then normal.
    """

    name = "tailored"

    def __init__(
        self, var: Variables, model: pm.Model | None = None, *, linearise: bool = False
    ) -> None:
        super().__init__(var, model)
        if len(self.vars) > 1 or self.vars[0].ndim:
            raise ValueError("A tailored step takes one scalar. Use RandomWalk for more.")
        self._linearise = linearise
        if linearise and (self._target.path[0].specification.data.quotes.empty):
            raise ValueError("There are no prices to linearise in a model without quotes")

    @cached_property
    def _position(self) -> int:
        return int(self._positions[0])

    @cached_property
    def _shocks(self) -> Callable[[State], tuple[np.ndarray, ...]]:
        return self._target.function("shocks", lambda: _shocks_of_quotes(self._target))

    @cached_property
    def _guide(self) -> Density:
        """The density whose differences shape the proposal."""
        return self._quick_density(leaving_out=set())

    @cached_property
    def _guide_beside_prices(self) -> Density:
        """The part of it that is not linearised."""
        return self._quick_density(leaving_out={"quotes"} if self._linearise else set())

    def _quick_density(self, leaving_out: set[str]) -> Density:
        target = self._target
        terms = set(target.touched(self._names)) - leaving_out
        is_slow = target.has_zoo_path and target.path[0].transition.is_exact
        if not (is_slow and "quotes" in target.terms and "returns" in terms):
            return target.logp(terms)
        others = target.logp(terms - {"v", "returns"})
        steps = target.function("normal_steps", lambda: _normal_steps(target))
        return lambda state: x + float(steps(state)[0]) if (x := others(state)) > -inf else x

    def _reset(self) -> None:
        super()._reset()
        self._width = nan
        self._log_scales: list[float] = []
        self._is_held = False

    def stop_tuning(self) -> None:
        super().stop_tuning()
        later = self._log_scales[len(self._log_scales) // 2 :]
        if len(later) >= _ENOUGH_SWEEPS and np.std(later) < _STEADY:
            self._width, self._is_held = float(np.exp(np.mean(later))), True

    def _proposal(self, state: State) -> _Proposal:
        x = state.item(self._position)
        slope, curvature = self._held_shape(state) if self._is_held else self._shape(state)
        if not isfinite(slope + curvature):
            return _Proposal(x, self._width)
        # Where the density is flat or convex, or the mode is far, Newton's step means little.
        scale = max(curvature, (3 * self._width) ** -2) ** -0.5
        return _Proposal(x + min(max(slope * scale, -3), 3) * scale, scale)

    def _shape(self, state: State) -> tuple[float, float]:
        """The log density's slope, and minus its second derivative."""
        x, h, guide = state.item(self._position), self._width / 100, self._guide_beside_prices
        low, high = replaced(state, self._position, x - h), replaced(state, self._position, x + h)
        middle, down, up = guide(state), guide(low), guide(high)
        slope, curvature = (up - down) / (2 * h), (2 * middle - up - down) / h**2
        if self._linearise and isfinite(curvature):
            shocks = self._shocks(state)[0]
            change = self._shocks(high)[0] - shocks
            slope -= float(shocks.dot(change)) / h
            curvature += float(change.dot(change)) / h**2
        return slope, curvature

    def _held_shape(self, state: State) -> tuple[float, float]:
        h, middle = self._width / 100, self._guide(state)
        up = self._guide(replaced(state, self._position, state.item(self._position) + h))
        return (up - middle) / h, self._width**-2

    def _log_kernel(self, x: float, proposal: _Proposal) -> float:
        distance = (x - proposal.centre) / proposal.scale
        square = distance * distance
        height = square / 2 if self._linearise else (_DF + 1) / 2 * log1p(square / _DF)
        return -height - log(proposal.scale)

    def _move(self, state: State) -> Moved:
        x = state.item(self._position)
        if isnan(self._width):
            self._width = 0.2 * abs(x) + 0.05 * (x <= 0)
        logp, forth = self._logp(state), self._proposal(state)
        shock = self.rng.standard_normal() if self._linearise else self.rng.standard_t(_DF)
        y = forth.centre + forth.scale * shock
        moved = replaced(state, self._position, y)
        if (log_ratio := self._logp(moved) - logp) > -inf:
            log_ratio += self._log_kernel(x, self._proposal(moved)) - self._log_kernel(y, forth)
        accepted = bool(self._accepts(log_ratio))
        if self.tune:
            self._log_scales.append(log(forth.scale))
            wanted = forth.scale * (1 if accepted else 0.3)
            self._width *= (wanted / self._width) ** (self._gain / 2)
        return moved if accepted else state, {"accepted": float(accepted)}


def _shocks_of_quotes(target: Target) -> list[Tensor]:
    """Minus half their squares is about the quotes' log likelihood."""
    op, _, p = target.path
    errors, weights = op.guide.witnesses[0].shocks(target.layout.tensors["v"], p)
    shocks, named = errors * weights, target.model.named_vars
    # A model that was copied has data of its own, under the same names.
    shared = [x for x in graph_inputs([shocks]) if isinstance(x, SharedVariable)]
    return clone_replace([shocks], {x: named[x.name] for x in shared if x.name in named})


def _normal_steps(target: Target) -> list[Tensor]:
    """The log density of the path and returns, were each step normal with its own moments."""
    op, dt, p = target.path
    v, transition = target.layout.tensors["v"], op.transition
    returns, known = target.returns_by_step()
    mean, variance = transition.step_given_return(v[:-1], returns, known, dt, p)
    shock = transition.return_law.bracket(v[:-1], returns, dt, p)[0]
    squares = (v[1:] - mean) ** 2 / variance + pt.log(variance) + known * shock**2
    first = path_terms(transition, v, dt, p)[0]
    return [first - squares.sum() / 2]
