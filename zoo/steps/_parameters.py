"""Metropolis steps for parameters."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.equations.observations import ErrorLaw, centre_of_quotes, price_graph, vega_tangent
from zoo.steps._base import Step, Variables
from zoo.steps._target import Density, State

_DF = 14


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
        self._log_size, self._mean, self._covariance = 0.0, np.empty(0), np.empty((0, 0))

    def _move(self, state: State) -> tuple[State, dict[str, float]]:
        return self._walk(state, self._logp)

    def _walk(self, state: State, logp: Density) -> tuple[State, dict[str, float]]:
        x = np.concatenate([np.ravel(state[name]) for name in self._names])
        if not self._mean.size:
            self._mean, self._covariance = x, np.diag((0.05 * np.abs(x) + 1e-3) ** 2)
        shock = np.linalg.cholesky(self._covariance) @ self.rng.normal(size=len(x))
        proposed = x + np.exp(self._log_size) * shock
        pieces = np.split(proposed, np.cumsum([np.size(state[name]) for name in self._names]))
        moved = state | {
            n: y.reshape(state[n].shape) for n, y in zip(self._names, pieces, strict=False)
        }
        accepted = bool(self._accepts(logp(moved) - logp(state)))
        if self.tune:
            self._log_size += self._gain * (accepted - (0.44 if len(x) == 1 else 0.3))
            if len(x) > 1:
                gap, share = (
                    (proposed if accepted else x) - self._mean,
                    2 / (self._count + 20 * len(x)),
                )
                self._mean = self._mean + share * gap
                self._covariance += share * (np.outer(gap, gap) - self._covariance)
        return moved if accepted else state, {"accepted": float(accepted)}


class Tailored(Step):
    """Metropolis on one number, proposing from a Newton step on its conditional density.

    The proposal is Student-t with 14 degrees of freedom. The reverse proposal is
    built at the candidate, which keeps the step reversible.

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
    def _rest(self) -> Density:
        return self._target.logp(x for x in self._target.touched(self._names) if x != "quotes")

    @cached_property
    def _shocks(self) -> Callable[[State], list[np.ndarray]]:
        """The quotes' errors over their typical scale, taken as independent."""
        op, _, p = self._target.path
        spec, (v,) = op.specification, self._target.at([self._target.model["v"]])
        quotes = spec.data.quotes
        date = spec.data.prices.index.get_indexer(quotes["date"])
        price = price_graph(spec.law, spec.data, quotes, date)(v, p)
        law = ErrorLaw.independent(
            spec.errors.kind,
            centre_of_quotes(spec.errors, price, p),
            pt.constant(vega_tangent(quotes)),
            p.error_scale.mean(),
        )
        return self._target.function([law.standardised(quotes["price"].to_numpy())[0]])

    def _reset(self) -> None:
        super()._reset()
        self._width = np.nan

    def _proposal(self, state: State) -> tuple[float, float, float]:
        """The log density at a state, and the centre and scale of the proposal from it."""
        (name,), logp = self._names, self._logp(state)
        x, h = float(state[name]), self._width / 100
        if not np.isfinite(logp):
            return logp, x, self._width
        low, high = (state | {name: np.array(x + step)} for step in (-h, h))
        part = self._rest if self._linearise else self._logp
        down, middle, up = part(low), part(state) if self._linearise else logp, part(high)
        slope, curvature = (up - down) / (2 * h), (2 * middle - up - down) / h**2
        if self._linearise:
            shocks = self._shocks(state)[0]
            change = (self._shocks(high)[0] - shocks) / h
            slope, curvature = slope - shocks @ change, curvature + change @ change
        if not np.isfinite(slope + curvature):
            return logp, x, self._width
        # Where the density is flat or convex, or the mode is far, Newton's step means little.
        scale = max(curvature, (3 * self._width) ** -2) ** -0.5
        return logp, x + float(np.clip(slope * scale, -3, 3)) * scale, scale

    def _log_kernel(self, x: float, centre: float, scale: float) -> float:
        square = ((x - centre) / scale) ** 2
        height = square / 2 if self._linearise else (_DF + 1) / 2 * np.log1p(square / _DF)
        return -height - np.log(scale)

    def _move(self, state: State) -> tuple[State, dict[str, float]]:
        x = float(state[self._names[0]])
        if np.isnan(self._width):
            self._width = 0.2 * abs(x) + 0.05 * (x <= 0)
        logp, centre, scale = self._proposal(state)
        y = centre + scale * (self.rng.normal() if self._linearise else self.rng.standard_t(_DF))
        moved = state | {self._names[0]: np.array(y)}
        new_logp, *back = self._proposal(moved)
        correction = self._log_kernel(x, back[0], back[1]) - self._log_kernel(y, centre, scale)
        accepted = bool(self._accepts(new_logp - logp + correction))
        self._width *= (scale * (1 if accepted else 0.3) / self._width) ** (self._gain / 2)
        return moved if accepted else state, {"accepted": float(accepted)}
