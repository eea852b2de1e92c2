"""One step of a particle filter for the variance. Arrays have the axes (draw, particle)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from zoo.backend import Tensor
from zoo.equations import Values
from zoo.forecasting._grids import Grid
from zoo.inference import Draw, Fit, draws_function

type Evidence = Callable[[np.ndarray], np.ndarray]
"""From variances to the log likelihood of a date's quotes and VIX."""

PROPOSAL_DF = 4
_COARSE, _REFINEMENTS = 20, 3


class Moved(NamedTuple):
    """Equally weighted particles after a step."""

    v: np.ndarray
    parents: np.ndarray
    score: np.ndarray
    """For each draw, the log predictive density of what the step saw."""


class Mover:
    """A `step` is the return, 1 if that is known and else 0, and the years that it takes."""

    def __init__(self, fit: Fit, grid: Grid) -> None:
        self._transition, self._moves = fit.transition, fit.law.moves
        self._logp = draws_function(fit, self._logp_graph, pt.dvector())
        if self._moves:
            self._guide = draws_function(fit, self._guide_graph, pt.dvector())
        self._coarse = np.linspace(np.log(grid.shift / 100), np.log(grid.top), _COARSE)

    def _guide_graph(self, v: Tensor, p: Values, step: Tensor) -> list[Tensor]:
        mean, variance = self._transition.log_step_given_return(v, step[0], step[1], step[2], p)
        return [mean, variance + pt.zeros_like(v)]

    def _logp_graph(self, pairs: Tensor, p: Values, step: Tensor) -> list[Tensor]:
        """The log density of each step, in a path that alternates between starts and ends."""
        zero = pt.zeros_like(self._transition.law.total(pairs))
        dt = step[2] + zero[1:]
        law = self._transition.returns(pairs, dt, p, slice(None, None, 2))
        of_return = pm.logp(law, step[0] + zero[::2])
        own = self._transition.step_logp(pairs, dt, p)[::2] if self._moves else 0.0
        return [own + pt.switch(step[1], of_return, 0.0)]

    def __call__(
        self,
        v: np.ndarray,
        step: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
        evidence: Evidence | None = None,
    ) -> Moved:
        """The next particles, given the return and any evidence."""
        if not self._moves:
            score = self._logp({**p, "v": v[:, :2]}, step)[0][:, 0]
            if evidence:
                score = score + special.logsumexp(evidence(v), axis=1, b=1 / v.shape[1])
            return Moved(v, np.broadcast_to(np.arange(v.shape[1]), v.shape), score)
        h, proposed = self._propose(v, step, p, rng, evidence)
        ends = np.exp(h)
        weight = evidence(ends) - proposed if evidence else -proposed
        pairs = np.stack([v, ends], axis=2).reshape(len(v), -1, *v.shape[2:])
        weight += self._logp({**p, "v": pairs}, step)[0] + h.reshape(*weight.shape, -1).sum(axis=2)
        parents, score = _resample(np.where(np.isfinite(weight), weight, -np.inf), rng)
        return Moved(ends[np.arange(len(v))[:, None], parents], parents, score)

    def _propose(
        self,
        v: np.ndarray,
        step: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
        evidence: Evidence | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of each particle's next variance, and the log density that it was drawn from.

        Proposals are Student-t around the step. Quotes can be far sharper than that, or lie far
        out, so half of them are then centred on the peak of the step times the evidence.
        """
        mean, variance = self._guide({**p, "v": v}, step)
        shock, sd = rng.standard_t(PROPOSAL_DF, v.shape), np.sqrt(variance)
        h = np.clip(mean + sd * shock, -700, 700)
        if not evidence:
            return h, log_t(h, mean, sd)
        peak, width = self._peak(evidence, mean, variance)
        h[:, ::2] = np.clip(peak + width * shock[:, ::2], -700, 700)
        return h, np.logaddexp(log_t(h, mean, sd), log_t(h, peak, width)) - np.log(2)

    def _peak(self, evidence: Evidence, mean: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
        """The mode and width in log v of the evidence times the particles' steps, as columns."""
        centre = mean.mean(axis=1, keepdims=True)
        spread = np.sqrt((variance.mean(axis=1) + mean.var(axis=1))[:, None])

        return find_peak(
            lambda h: evidence(np.exp(h)) + log_t(h, centre, spread), self._coarse, spread
        )


def find_peak(
    logp: Callable[[np.ndarray], np.ndarray], coarse: np.ndarray, spread: np.ndarray
) -> list[np.ndarray]:
    """For each draw, as columns: the mode of a log density, and a width for proposals around it.

    The search starts on an even, `coarse` grid. The width is at most about twice the `spread`.
    """

    def height(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(logp(x), nan=-np.inf)

    peak = coarse[height(np.tile(coarse, (len(spread), 1))).argmax(axis=1), None]
    reach = width = np.full_like(peak, (coarse[1] - coarse[0]) / 2)
    for _ in range(_REFINEMENTS):
        low, middle, high = np.split(height(peak + reach * [-1, 0, 1]), 3, axis=1)
        with np.errstate(all="ignore"):
            bend = np.fmax(2 * middle - low - high, (reach / spread) ** 2 / 4)
            move = np.clip(np.nan_to_num((high - low) / (2 * bend)), -1.5, 1.5)
        peak, width = peak + reach * move, np.maximum(reach / np.sqrt(bend), 1e-6)
        reach = np.clip(np.maximum(width, reach * np.abs(move) / 2), reach / 8, reach)
    return [peak, 1.2 * width]


def _resample(weight: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling from log weights, in a random order; and the log of their mean."""
    draws, size = weight.shape
    top = weight.max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        total = np.exp(weight - top).cumsum(axis=1)
    marks = (np.arange(size) + rng.random((draws, 1))) / size
    # Each draw's shares are lifted above the last one's, so that one search serves all.
    lift = np.arange(draws)[:, None]
    chosen = np.searchsorted((total / total[:, -1:] + lift).ravel(), marks + lift) - size * lift
    parents = rng.permuted(chosen.clip(0, size - 1), axis=1)
    return parents, top[:, 0] + np.log(total[:, -1] / size)


def log_t(x: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The log density of the proposals, whose constant is 3/8 for four degrees of freedom."""
    return np.log(3 / 8 / sd) - (PROPOSAL_DF + 1) / 2 * np.log1p(
        ((x - mean) / sd) ** 2 / PROPOSAL_DF
    )
