"""Metropolis and Gibbs updates of parameters, in their own units."""

from collections.abc import Callable
from functools import cached_property
from math import exp, inf, isfinite, isnan, log, log1p, nan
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
from zoo.steps._target import Density, Function, State, Target

# Random walks on parameters, in their own units.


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


# Exact draws from a normal or inverse-gamma conditional distribution.


type Line = Callable[[float], float]


class NotConjugate(ValueError):
    """The prior or the likelihood has the wrong form."""


class Conjugate(Step):
    """A Gibbs draw of one number whose conditional law is normal, or inverse gamma for its square.

    That is so for `mu` or `intercept` with a normal prior and normal shocks, and for a scale such
    as `error_scale` with ``Prior("InverseGamma", ..., squared=True)`` and normal errors. The
    coefficients are read off the model's own density, so they follow any change to it.

    Raises
    ------
    ValueError
        If the conditional law has neither form.
    """

    name = "conjugate"

    def __init__(self, var: Variables, model: pm.Model | None = None) -> None:
        super().__init__(var, model)
        if len(self.vars) > 1 or self.vars[0].ndim:
            raise NotConjugate("A conjugate step takes one scalar")
        target = self._target
        logp = target.interpreted_logp(target.touched(self._names))
        lines = [along(logp, state, self._position) for state in _trial_states(target)]
        with np.errstate(all="ignore"):
            lines = lines[:1] + [line for line in lines[1:] if np.isfinite(line(0.1))]
            forms = [x for x in (False, True) if all(has_form(line, x) for line in lines)]
        if not forms:
            raise NotConjugate(
                f"Given the rest, {self._names[0]} is neither normal nor the root of an inverse "
                "gamma. Change its prior, or use Tailored."
            )
        self._is_scale = forms[0]

    def _move(self, state: State) -> Moved:
        line = along(self._logp, state, self._position)
        value = draw(line, state.item(self._position), self._is_scale, self.rng)
        return replaced(state, self._position, value), {"accepted": 1.0}


def _trial_states(target: Target) -> list[State]:
    """The start, and others with its zeros moved, since a zero hides what it multiplies."""
    start = target.start()
    return [start, *(np.where(start == 0, nudge, start) for nudge in (0.01, 1.0))]


def along(logp: Density, state: State, position: int) -> Line:
    """A density as a function of one number."""
    return lambda x: logp(replaced(state, position, x))


def _coefficients(line: Line, near: float, is_scale: bool) -> tuple[float, float]:
    """Those of ``x`` and ``x^2``, or else of ``log x`` and ``x^-2``, from three points."""
    if is_scale:
        low, middle, high = line(near / 2), line(near), line(2 * near)
        second = (low - 2 * middle + high) / 2.25
        return (high - middle + 0.75 * second) / log(2), second * near**2
    low, middle, high = line(near - 1), line(near), line(near + 1)
    second = (low - 2 * middle + high) / 2
    return (high - low) / 2 - 2 * second * near, second


def has_form(line: Line, is_scale: bool) -> bool:
    """Whether a log density is quadratic, or else ``a log x + b / x^2``, near and far."""
    near, checks = 0.0, [-1e4, -3, 0.01, 0.4, 50, 1e4]
    if is_scale:
        near, checks = 0.1, [1e-4, 0.02, 0.7, 50, 1e4]
    first, second = _coefficients(line, near, is_scale)

    def form(x: float) -> float:
        return first * log(x) + second / x**2 if is_scale else first * x + second * x**2

    expected = [line(near) + form(x) - form(near) for x in checks]
    is_proper = -np.inf < second < 0 and (not is_scale or first < -1)
    return bool(is_proper and np.allclose([line(x) for x in checks], expected, 1e-6, 1e-5))


def draw(line: Line, near: float, is_scale: bool, rng: np.random.Generator) -> float:
    """From a density for which `has_form` holds."""
    first, second = _coefficients(line, near, is_scale)
    if is_scale:
        return np.sqrt(-second / rng.gamma(-(first + 1) / 2))
    return -first / (2 * second) + (-2 * second) ** -0.5 * rng.standard_normal()


# Metropolis on one number, with a proposal fitted to its conditional density.


_DF = 14
_STEADY, _ENOUGH_SWEEPS = 0.1, 50  # the spread of a log scale that can be held, and to judge it by


class _Proposal(NamedTuple):
    """The distribution of a candidate from some state."""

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
    def _shocks(self) -> Function:
        return self._target.function("shocks", lambda: _shocks_of_quotes(self._target))

    @cached_property
    def _approximate_logp(self) -> Density:
        """The density whose differences shape the proposal."""
        return self._quick_density(leaving_out=set())

    @cached_property
    def _unlinearised_logp(self) -> Density:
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
        x, h, logp = state.item(self._position), self._width / 100, self._unlinearised_logp
        low, high = replaced(state, self._position, x - h), replaced(state, self._position, x + h)
        middle, down, up = logp(state), logp(low), logp(high)
        slope, curvature = (up - down) / (2 * h), (2 * middle - up - down) / h**2
        if self._linearise and isfinite(curvature):
            shocks = self._shocks(state)[0]
            change = self._shocks(high)[0] - shocks
            slope -= float(shocks.dot(change)) / h
            curvature += float(change.dot(change)) / h**2
        return slope, curvature

    def _held_shape(self, state: State) -> tuple[float, float]:
        h, middle = self._width / 100, self._approximate_logp(state)
        up = self._approximate_logp(replaced(state, self._position, state.item(self._position) + h))
        return (up - middle) / h, self._width**-2

    def _log_kernel(self, x: float, proposal: _Proposal) -> float:
        distance = (x - proposal.centre) / proposal.scale
        square = distance * distance
        energy = square / 2 if self._linearise else (_DF + 1) / 2 * log1p(square / _DF)
        return -energy - log(proposal.scale)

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
    errors, weights = op.transform.likelihoods[0].shocks(target.layout.tensors["v"], p)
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
    shock = transition.return_distribution.innovation(v[:-1], returns, dt, p)[0]
    squares = (v[1:] - mean) ** 2 / variance + pt.log(variance) + known * shock**2
    first = path_terms(transition, v, dt, p)[0]
    return [first - squares.sum() / 2]
