"""Metropolis steps for the variance path.

Each term of the density belongs to a date, and depends on the variances from `reach` dates before
it up to that date. Parts of the path that lie further apart are independent given the rest, so
one evaluation of the terms decides on all of them.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from zoo.blocks import path_terms
from zoo.equations.observations import informative, panel_of
from zoo.steps._base import Step
from zoo.steps._target import State

_OF_OPTIONS = ("quotes", "vix")
_NUDGE = 0.02


class _PathStep(Step):
    def __init__(self, model: pm.Model | None) -> None:
        super().__init__("v", model)
        spec = self._target.path[0].specification
        data, position = spec.data, spec.data.prices.index.get_indexer
        self._size = len(data.prices)
        self._dates = {
            "returns": np.flatnonzero(informative(data)) + 1,
            "quotes": position(data.quotes["date"]),
            "vix": position(data.vix.index),
        }
        self._observed = [name for name in self._target.touched(["v"]) if name != "v"]
        if extra := set(self._observed) - set(self._dates):
            raise ValueError(
                f"This step cannot tell which dates {min(extra)} depends on. Use NUTS."
            )
        if "quotes" in self._observed and spec.errors.kind == "surface":
            raise ValueError("Surface errors tie each date to all the earlier ones. Use NUTS.")
        gaps = panel_of(spec.errors, data)["gap"] if spec.errors.persistent else []
        self._reach = int(max([1, *gaps]))

    @cached_property
    def _terms(self) -> Callable[[State], list[np.ndarray]]:
        target = self._target
        op, dt, p = target.path
        first, steps = path_terms(op.transition, target.inputs[target.model["v"]], dt, p)
        observed = [target.terms[name] for name in self._observed]
        return target.function([pt.concatenate([first[None], steps]), *observed])

    def _by_date(self, state: State, v: np.ndarray) -> np.ndarray:
        """Each date's log density, as two rows: the path and returns, and the options."""
        own, *observed = self._terms(state | {"v": v})
        rows = np.array([own, np.zeros(self._size)])
        for name, term in zip(self._observed, observed, strict=True):
            rows[int(name in _OF_OPTIONS)] += np.bincount(self._dates[name], term, self._size)
        return np.where(rows < np.inf, rows, -np.inf)


class SingleSite(_PathStep):
    """A sweep of random-walk Metropolis on each date's log variance, in O(dates) time.

    It stands for the papers' date-by-date steps. Tuning gives each date its own step size.

    Examples
    --------
    >>> pm.sample(model=model, step=zoo.steps.SingleSite(model))  # doctest: +SKIP
    """

    name = "single_site"

    def __init__(self, model: pm.Model | None = None) -> None:
        super().__init__(model)

    def _reset(self) -> None:
        super()._reset()
        self._log_width = np.array(np.log(0.15))

    def _move(self, state: State) -> tuple[State, dict[str, float]]:
        v, period, dates = state["v"], self._reach + 1, np.arange(self._size)
        now, accepted = self._by_date(state, v).sum(axis=0), np.zeros(self._size, bool)
        steps = np.exp(self._log_width) * self.rng.normal(size=self._size)
        for first in range(min(period, self._size)):
            sites = slice(first, None, period)
            proposed = v.copy()
            proposed[sites] *= np.exp(steps[sites])
            new, owner = (
                self._by_date(state, proposed).sum(axis=0),
                dates[: self._size - first] // period,
            )
            accepted[sites] = self._accepts(np.bincount(owner, (new - now)[first:]) + steps[sites])
            v = np.where(accepted & (dates % period == first), proposed, v)
            now[first:] = np.where(accepted[sites][owner], new[first:], now[first:])
        self._log_width = self._log_width + self._gain * (accepted - 0.44)
        return state | {"v": v}, {"accepted": accepted.mean()}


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
    def _steps(self) -> Callable[..., list[np.ndarray]]:
        """The first date's law, and the next state's given each return, from given variances."""
        (op, dt, p), v, model = self._target.path, pt.dvector(), self._target.model
        kept, zeros = self._dates["returns"] - 1, pt.zeros(self._size - 1)
        returns, known = (
            zeros[kept].set(model.rvs_to_values[model["returns"]]),
            zeros[kept].set(1.0),
        )
        step = op.transition.step_given_return(v[:-1], returns, known, dt, p)
        return self._target.function([*step, *op.transition.law.start(p)], v)

    def _coordinate(self, v: np.ndarray) -> np.ndarray:
        return np.log(v) if self._is_log else v

    def _linear_model(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The two bands of its precision and its linear term, in deviations from the reference.

        They do not depend on the current path, so the proposal is the same in both directions.
        """
        v = self._reference
        x, unit = self._coordinate(v), np.ones_like(v) if self._is_log else v
        low, high = (np.exp(x + h) if self._is_log else v * (1 + h) for h in (-_NUDGE, _NUDGE))
        mean, variance, start, start_sd = self._steps(state, v)
        slope = (self._steps(state, high)[0] - mean) / (_NUDGE * unit[:-1])
        # A proposal that is too narrow sticks, as beside a reference that happens to be low.
        variance = np.maximum(variance, np.mean(variance) / 3) * (
            4 if self.rng.random() < 0.1 else 1
        )
        miss, bands = (mean - x[1:]) / variance, np.zeros((2, self._size))
        bands[0] = np.r_[(start_sd * unit[0]) ** -2, 1 / variance] + np.r_[slope**2 / variance, 0]
        bands[1, :-1] = -slope / variance
        linear = (
            np.r_[(start - np.log(v[0])) / (start_sd**2 * unit[0]), miss] - np.r_[slope * miss, 0]
        )
        if set(self._observed) & set(_OF_OPTIONS):
            down, middle, up = (self._by_date(state, each)[1] for each in (low, v, high))
            pull, weight = (
                (up - down) / (2 * _NUDGE * unit),
                (2 * middle - up - down) / (_NUDGE * unit) ** 2,
            )
            usable = np.isfinite(pull + weight) & (weight > 0)
            linear += np.where(usable, pull, 0)
            bands[0] += np.where(usable, weight, 0)
        return bands, linear

    def _free_dates(self) -> np.ndarray:
        """All but some random knots, each as wide as the reach."""
        knots = self.rng.random(self._size + self._reach - 1) < 1 / (self._length + 1)
        return np.convolve(knots, np.ones(self._reach), "valid") == 0

    def _move(self, state: State) -> tuple[State, dict[str, float]]:
        v = state["v"]
        if not self._reference.size:
            self._reference = v
        free, (bands, linear) = self._free_dates(), self._linear_model(state)
        if not (free.any() and np.isfinite(bands + linear).all()):
            return state, {"accepted": 0.0}
        origin = self._coordinate(self._reference)
        e = self._coordinate(v) - origin
        # Conditioning on the knots moves their pull into the linear term, and cuts the chain.
        held = np.where(free, 0, e)
        linear -= np.r_[bands[1, :-1] * held[1:], 0] + np.r_[0, bands[1, :-1] * held[:-1]]
        bands[1, :-1] *= free[1:] & free[:-1]
        factor = linalg.cholesky_banded(bands, lower=True)
        centre, new_z = (
            linalg.cho_solve_banded((factor, True), linear),
            self.rng.normal(size=self._size),
        )
        upper = np.array([np.r_[0, factor[1, :-1]], factor[0]])
        x = origin + centre + linalg.solve_banded((0, 1), upper, new_z)
        old_z = factor[0] * (e - centre) + factor[1] * np.r_[(e - centre)[1:], 0]

        block = np.cumsum(free & ~np.r_[False, free[:-1]])
        proposed = np.exp(x) if self._is_log else x
        valid = np.bincount(block, free & ~(proposed > 0)) == 0
        proposed = np.where(free & valid[block], proposed, v)
        gain = (self._by_date(state, proposed) - self._by_date(state, v)).sum(axis=0)
        gain += free * (new_z**2 - old_z**2) / 2 + self._is_log * np.log(proposed / v)
        accepted = self._accepts(np.bincount(block, gain)) & valid
        v = np.where(accepted[block], proposed, v)
        self._reference = self._reference + self._gain / 2 * (v - self._reference)
        return state | {"v": v}, {"accepted": accepted[1:].mean()}
