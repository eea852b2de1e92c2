"""Yoon's data augmentation."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import inf, isfinite
from typing import ClassVar

import numpy as np
import pymc as pm

from custom_ops.kernels.paths import augmented_logp, draw_jumps
from zoo.backend import Tensor
from zoo.equations.steps import JumpReturns
from zoo.steps._base import Moved, replaced
from zoo.steps._conjugate import along, draw, has_form
from zoo.steps._target import Density, State, target_of
from zoo.steps._walks import RandomWalk

JUMP_PARAMETERS = ("intensity", "jump_mean", "jump_sd")

type Parts = Callable[[State], Sequence[np.ndarray]]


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
        if not isinstance(target.path[0].transition.return_law, JumpReturns):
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
        others = target.interpreted_logp(x for x in target.touched(["mu"]) if x != "returns")
        no_jumps = np.zeros((2, len(parts(state)[0])))
        with np.errstate(all="ignore"):
            logp = _augmented(no_jumps, parts, others)
            return has_form(along(logp, state, target.layout.slices["mu"].start), False)

    def _graph_of_parts(self) -> list[Tensor]:
        """The first five arguments of `draw_jumps`."""
        (op, dt, p), model = self._target.path, self._target.model
        v, transition = self._target.inputs[model["v"]], op.transition
        mean, variance, rate = transition.return_law.parts(transition, v, dt, p)
        kept = self._target.kept_steps
        rest = model.rvs_to_values[model["returns"]] - mean[kept]
        return [rest, variance[kept], (rate * dt)[kept], p.jump_mean, p.jump_sd]

    @cached_property
    def _parts(self) -> Parts:
        return self._target.function("jumps", self._graph_of_parts)

    def _without_returns(self, names: list[str]) -> Density:
        return self._target.logp(x for x in self._target.touched(names) if x != "returns")

    @cached_property
    def _logp(self) -> Density:
        return self._without_returns(self._names)

    @cached_property
    def _for_mu(self) -> Density:
        return self._without_returns(["mu"])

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
