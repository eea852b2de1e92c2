"""Metropolis and Gibbs updates of the variance path and of the jumps."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import inf, isfinite
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from custom_ops.kernels.paths import (
    add_by_date,
    augmented_logp,
    draw_jumps,
    keep_sites,
    linear_model,
    propose_blocks,
    site_ratios,
)
from zoo.backend import Tensor
from zoo.equations.observations import SERIES, informative, model_of, panel_of
from zoo.equations.transitions import Transition
from zoo.steps._base import Moved, Step, replaced
from zoo.steps._parameters import RandomWalk, along, draw, has_form
from zoo.steps._target import Density, Function, State, target_of

# Metropolis steps for the variance path.
#
# Each term of the density belongs to a date, and depends on the variances from `reach` dates before
# it up to that date. Parts of the path that lie further apart are independent given the rest, so
# one evaluation of the terms decides on all of them.


_NUDGE = 0.02


class NotByDate(ValueError):
    """Some term of the density belongs to no one date."""


class _PathStep(Step):
    def __init__(self, model: pm.Model | None = None) -> None:
        super().__init__("v", model)
        spec = self._target.path[0].specification
        data, position = spec.data, spec.data.prices.index.get_indexer
        self._size = len(data.prices)
        self._dates = {
            "v": np.arange(self._size),
            "returns": np.flatnonzero(informative(data)) + 1,
            "quotes": position(data.quotes["date"]),
            **{each.name: each.positions(data) for each in SERIES},
        }
        self._touched = self._target.touched(["v"])
        if extra := set(self._touched) - set(self._dates):
            raise NotByDate(
                f"This step cannot tell which dates {min(extra)} depends on. Use PathShocks."
            )
        if "quotes" in self._touched and model_of(spec.errors).has_long_memory:
            raise NotByDate(
                "These errors tie each date to all the earlier ones. Use PathShocks, or build the "
                'model with errors="vega", as the papers do.'
            )
        gaps = panel_of(spec.errors, data)["gap"] if spec.errors.persistent else []
        self._reach = int(max([1, *gaps]))

    @cached_property
    def _place(self) -> slice:
        """That of the path in a state."""
        return self._target.layout.slices["v"]

    @cached_property
    def _terms(self) -> dict[str, Callable[[State], np.ndarray]]:
        return {name: self._target.pointwise(name) for name in self._touched}

    def _by_date(self, state: State, names: list[str]) -> np.ndarray:
        """Each date's share of these terms."""
        totals = np.zeros(self._size)
        for name in names:
            add_by_date(totals, self._dates[name], self._terms[name](state))
        return totals


class SingleSite(_PathStep):
    """A sweep of random-walk Metropolis on each date's log variance, in O(dates) time.

    It stands for the papers' date-by-date steps. Tuning gives each date its own step size.

    Examples
    --------
    >>> pm.sample(model=model, step=zoo.steps.SingleSite(model))  # doctest: +SKIP
    """

    name = "single_site"

    def _reset(self) -> None:
        super()._reset()
        self._widths = np.array(0.15)

    def _move(self, state: State) -> Moved:
        place, period = self._place, self._reach + 1
        now, accepted = self._by_date(state, self._touched), np.zeros(self._size, bool)
        steps = self._widths * self.rng.standard_normal(self._size)
        stepped, state = state[place] * np.exp(steps), state.copy()
        for first in range(min(period, self._size)):
            sites = slice(place.start + first, place.stop, period)
            new = self._by_date(replaced(state, sites, stepped[first::period]), self._touched)
            kept = self._accepts(site_ratios(new - now, steps, first, period))
            keep_sites(kept, first, period, state[place], now, stepped, new)
            accepted[first::period] = kept
        if self.tune:
            self._widths = self._widths * np.exp(self._gain * (accepted - 0.44))
        return state, {"accepted": np.count_nonzero(accepted) / self._size}


class KalmanBlocks(_PathStep):
    """Metropolis on blocks of the path, of random lengths, as in Forbes et al. (2004).

    The proposal is the simulation smoother of a linear Gaussian model with two observations on
    each date, the return and the variance that the options imply. It runs in information form, as
    a banded Cholesky factor. The paper takes Black-Scholes variances, and linearises at `theta`.
    This takes the model's own, and linearises at a path that tuning learns, so more is accepted.

    Parameters
    ----------
    model : pymc.Model, optional
    length : float
        The mean length of a block.
    """

    name = "kalman_blocks"

    def __init__(self, model: pm.Model | None = None, *, length: float = 10) -> None:
        if not 1 <= length < np.inf:
            raise ValueError(f"length must be at least 1, not {length!r}")
        super().__init__(model)
        self._length = length
        self._is_log = self._target.path[0].transition.in_logs

    def _reset(self) -> None:
        super()._reset()
        self._reference = np.empty(0)

    @cached_property
    def _steps(self) -> Function:
        return self._target.function("steps", self._transition_moments)

    def _transition_moments(self) -> list[Tensor]:
        """The `steps` and `start` of `linear_model`, along a state's path."""
        op, dt, p = self._target.path
        v = self._target.layout.tensors["v"][:-1]
        returns, known = self._target.returns_by_step()
        mean, variance = op.transition.step_given_return(v, returns, known, dt, p)
        nudged = op.transition.step_given_return(v * self._factors[2], returns, known, dt, p)[0]
        start = pt.stack(op.transition.dynamics.start(p)).astype("float64")
        return [pt.stack([mean, variance + 0 * known, nudged]), start]

    @cached_property
    def _factors(self) -> np.ndarray:
        """What nudges a variance's state down, leaves it, and nudges it up."""
        nudges = _NUDGE * np.array([-1.0, 0.0, 1.0])
        return np.exp(nudges) if self._is_log else 1 + nudges

    def _linear_model(self, state: State) -> np.ndarray:
        """It does not depend on the current path, so the proposal is the same both ways."""
        v, of_options = self._reference, np.zeros((3, self._size))
        if names := [name for name in self._touched if name not in ("v", "returns")]:
            for row, factor in enumerate(self._factors):
                of_options[row] = self._by_date(replaced(state, self._place, v * factor), names)
        steps, start = self._steps(replaced(state, self._place, v))
        widening = 4.0 if self.rng.random() < 0.1 else 1.0
        return linear_model(v, steps, start, of_options, _NUDGE, widening, self._is_log)

    def _free_dates(self) -> np.ndarray:
        """All but some random knots, each as wide as the reach."""
        knots = self.rng.random(self._size + self._reach - 1) < 1 / (self._length + 1)
        if self._reach > 1:
            knots = np.convolve(knots, np.ones(self._reach), "valid") > 0
        return ~knots

    def _move(self, state: State) -> Moved:
        v, now = state[self._place], self._by_date(state, self._touched)
        if not self._reference.size:
            self._reference = v
        free, normals = self._free_dates(), self.rng.standard_normal(self._size)
        if not free.any():
            return state, {"accepted": 0.0}
        proposed, block, ratios = propose_blocks(
            self._linear_model(state), self._reference, v, free, normals, self._is_log
        )
        gain = self._by_date(replaced(state, self._place, proposed), self._touched) - now
        accepted = self._accepts(ratios + np.bincount(block, gain))
        v = np.where(accepted[block], proposed, v)
        if self.tune:
            self._reference = self._reference + self._gain / 2 * (v - self._reference)
        share = np.count_nonzero(accepted[1:]) / (len(accepted) - 1)
        return replaced(state, self._place, v), {"accepted": share}


# Yoon's data augmentation.


JUMP_PARAMETERS = ("intensity", "jump_mean", "jump_sd")

type Parts = Callable[[State], Sequence[np.ndarray]]


def has_price_jumps(transition: Transition) -> bool:
    """Whether the returns have jumps that leave the variance alone."""
    return bool(transition.dynamics.jumps) and not transition.can_jump


class JumpGibbs(RandomWalk):
    """Gibbs draws of each date's number and size of jumps, then the jump parameters given those.

    `mu` gets a conjugate draw if its prior is normal. `intensity`, `jump_mean` and `jump_sd` also
    move the drift and the option prices, so they get a random-walk step, in the logs of the
    positive two. The statistics `jump_count` and `jump_total` are sums over the dates.
    """

    name = "jump_gibbs"
    stats_dtypes_shapes: ClassVar = {
        x: (np.float64, []) for x in ("accepted", "jump_count", "jump_total")
    }

    def __init__(self, model: pm.Model | None = None) -> None:
        model = pm.modelcontext(model)
        target = target_of(model)
        if not has_price_jumps(target.path[0].transition):
            raise ValueError(
                "JumpGibbs needs a model with jumps in the price alone, as zoo.svj has"
            )
        if not (names := [name for name in JUMP_PARAMETERS if name in target.names]):
            raise ValueError(f"JumpGibbs needs one of {', '.join(JUMP_PARAMETERS)} to be free")
        super().__init__(names, model)
        self._draws_mu = "mu" in target.names and self._mu_is_normal()
        self.vars += [model.rvs_to_values[model["mu"]]] if self._draws_mu else []

    def _mu_is_normal(self) -> bool:
        target, state = self._target, self._target.start()
        parts = target.interpreted(self._graph_of_parts())
        others = target.interpreted_logp(self._beside_returns(["mu"]))
        no_jumps = np.zeros((2, len(parts(state)[0])))
        with np.errstate(all="ignore"):
            logp = _augmented(no_jumps, parts, others)
            return has_form(along(logp, state, target.layout.slices["mu"].start), False)

    def _graph_of_parts(self) -> list[Tensor]:
        """The first five arguments of `draw_jumps`."""
        (op, dt, p), model = self._target.path, self._target.model
        v, transition = self._target.inputs[model["v"]], op.transition
        mean, variance, rate = transition.return_distribution.parts(transition, v, dt, p)
        kept = self._target.kept_steps
        rest = model.rvs_to_values[model["returns"]] - mean[kept]
        return [rest, variance[kept], (rate * dt)[kept], p.jump_mean, p.jump_sd]

    @cached_property
    def _parts(self) -> Parts:
        return self._target.function("jumps", self._graph_of_parts)

    def _beside_returns(self, names: list[str]) -> list[str]:
        """The other terms that depend on these variables."""
        return [term for term in self._target.touched(names) if term != "returns"]

    @cached_property
    def _logp(self) -> Density:
        return self._target.logp(self._beside_returns(self._names))

    @cached_property
    def _for_mu(self) -> Density:
        return self._target.logp(self._beside_returns(["mu"]))

    def _draw_jumps(self, state: State) -> np.ndarray:
        rest, variance, rate, mean, sd = self._parts(state)
        uniforms, normals = self.rng.random(len(rest)), self.rng.standard_normal(len(rest))
        return draw_jumps(rest, variance, rate, float(mean), float(sd), uniforms, normals)

    @cached_property
    def _positive(self) -> np.ndarray:
        return self._target.layout.positions([x for x in self._names if x != "jump_mean"])

    def _walk_in_logs(self, state: State, logp: Density) -> Moved:
        """Steps of one size in the intensity itself would seldom reach its long tail."""
        positive = self._positive
        start = replaced(state, positive, np.log(state[positive]))

        def natural(logs: State) -> State:
            return state if logs is start else replaced(logs, positive, np.exp(logs[positive]))

        logs, statistics = self._walk(start, lambda x: logp(natural(x)) + x[positive].sum())
        return natural(logs), statistics

    def _move(self, state: State) -> Moved:
        jumps = self._draw_jumps(state)
        if self._draws_mu:
            position = self._target.layout.slices["mu"].start
            line = along(_augmented(jumps, self._parts, self._for_mu), state, position)
            state = replaced(state, position, draw(line, state.item(position), False, self.rng))
        state, statistics = self._walk_in_logs(state, _augmented(jumps, self._parts, self._logp))
        return state, statistics | {"jump_count": jumps[0].sum(), "jump_total": jumps[1].sum()}


def _augmented(jumps: np.ndarray, parts: Parts, others: Density) -> Density:
    """The density with these counts and sizes in place of the sum over them."""
    count, size = jumps

    def logp(state: State) -> float:
        if not isfinite(total := others(state)):
            return -inf
        rest, variance, rate, mean, sd = parts(state)
        return total + augmented_logp(count, size, rest, variance, rate, float(mean), float(sd))

    return logp
