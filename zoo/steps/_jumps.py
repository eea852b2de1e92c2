"""Yoon's data augmentation."""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np
import pymc as pm
from scipy import special

from zoo.equations.observations import informative
from zoo.equations.steps import JumpReturns, jump_posterior
from zoo.steps._conjugate import along, draw, has_form
from zoo.steps._parameters import RandomWalk
from zoo.steps._target import Density, State, target_of

JUMP_PARAMETERS = ("intensity", "jump_mean", "jump_sd")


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
        self._draws_mu = "mu" in target.names
        if self._draws_mu:
            state = target.start()
            with np.errstate(all="ignore"):
                none = np.zeros((2, len(self._parts(state)[0])))
                self._draws_mu = has_form(
                    along(self._augmented(none, self._for_mu), state, "mu"), False
                )
            self.vars += [model.rvs_to_values[model["mu"]]] * self._draws_mu

    @cached_property
    def _parts(self) -> Callable[[State], list[np.ndarray]]:
        """The arguments of `jump_posterior`."""
        (op, dt, p), model = self._target.path, self._target.model
        v, transition = self._target.inputs[model["v"]], op.transition
        mean, variance, rate = transition.return_law.parts(transition, v, dt, p)
        kept = np.flatnonzero(informative(op.specification.data))
        rest = model.rvs_to_values[model["returns"]] - mean[kept]
        return self._target.function(
            [rest, variance[kept], (rate * dt)[kept], p.jump_mean, p.jump_sd]
        )

    def _without_returns(self, names: list[str]) -> Density:
        return self._target.logp(x for x in self._target.touched(names) if x != "returns")

    @cached_property
    def _logp(self) -> Density:
        return self._without_returns(self._names)

    @cached_property
    def _for_mu(self) -> Density:
        return self._without_returns(["mu"])

    def _augmented(self, jumps: np.ndarray, others: Density) -> Density:
        """The density with these counts and sizes in place of the sum over them."""
        count, size = jumps
        n, sizes = count[count > 0], size[count > 0]

        def logp(state: State) -> float:
            if not np.isfinite(total := others(state)):
                return -np.inf
            rest, variance, rate, mean, sd = self._parts(state)
            total += np.sum(special.xlogy(count, rate) - rate - (rest - size) ** 2 / (2 * variance))
            return total - np.sum(np.log(sd) + (sizes - n * mean) ** 2 / (2 * n * sd**2))

        return logp

    def _draw_jumps(self, state: State) -> np.ndarray:
        weight, mean, variance = jump_posterior(*self._parts(state))
        count = (weight.cumsum(axis=0) < self.rng.random(weight.shape[1])).sum(axis=0)
        at = count.clip(max=len(weight) - 1), np.arange(len(count))
        return np.array([at[0], self.rng.normal(mean[at], np.sqrt(variance[at]))])

    def _walk_in_logs(self, state: State, logp: Density) -> tuple[State, dict[str, float]]:
        """Steps of one size in the intensity itself would seldom reach its long tail."""
        positive = [name for name in self._names if name != "jump_mean"]

        def natural(logs: State) -> State:
            return logs | {name: np.array(np.exp(logs[name])) for name in positive}

        logs, statistics = self._walk(
            state | {name: np.log(state[name]) for name in positive},
            lambda logs: logp(natural(logs)) + sum(float(logs[name]) for name in positive),
        )
        return natural(logs) if statistics["accepted"] else state, statistics

    def _move(self, state: State) -> tuple[State, dict[str, float]]:
        jumps = self._draw_jumps(state)
        if self._draws_mu:
            line = along(self._augmented(jumps, self._for_mu), state, "mu")
            state = state | {"mu": np.array(draw(line, float(state["mu"]), False, self.rng))}
        state, statistics = self._walk_in_logs(state, self._augmented(jumps, self._logp))
        return state, statistics | {"jump_count": jumps[0].sum(), "jump_total": jumps[1].sum()}
