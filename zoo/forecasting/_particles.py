"""One step of a particle filter for the variance. Arrays have the axes (draw, particle)."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from zoo.backend import Tensor
from zoo.equations import Values
from zoo.equations.transitions import MatchedSum
from zoo.forecasting._tables import Grid
from zoo.results import Draw, Fit, draws_function

type Evidence = Callable[[np.ndarray], np.ndarray]
"""From variances to the log likelihood of all that a date shows but its return."""

PROPOSAL_DF = 4
_COARSE, _REFINEMENTS = 20, 3


class Moved(NamedTuple):
    """Equally weighted particles after a step."""

    v: np.ndarray
    parents: np.ndarray
    score: np.ndarray
    """For each draw, the log predictive density of what the step saw."""


class Proposal:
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


# The filter's step for two factors. Variances have the axes (draw, particle, factor).


_NEWTON_STEPS, _NUDGE = 4, 0.01
_STENCIL = np.array(list(product([-1, 0, 1], repeat=2)))
_LENGTHS = np.array([1, 0.5, 0.2, 0.05, 0])[:, None]
_WIDENING = 1.1
_TURNS = (0, 1, 2, 1, 2, 1, 2, 2)  # in which the particles use each proposal


class _Normal(NamedTuple):
    """``pull . v - v' precision v / 2``."""

    pull: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray) -> "_Normal":
        precision = np.linalg.inv(covariance)
        return cls(_applied(precision, mean), precision)

    def times(self, other: "_Normal") -> "_Normal":
        return _Normal(self.pull + other.pull, self.precision + other.precision)

    def height(self, v: np.ndarray) -> np.ndarray:
        return np.sum(v * (self.pull - _applied(self.precision, v) / 2), axis=-1)


class _Proposal:
    """Student-t laws in the logs of one factor and then the other, like a positive `_Normal`.

    The factor that is fewer deviations from zero comes first. If `own` centres and widths are
    given for both factors' logs, it follows those instead.
    """

    def __init__(self, law: _Normal, own: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        covariance = np.linalg.inv(law.precision)
        mean, variance = _applied(covariance, law.pull), np.diagonal(covariance, 0, -2, -1)
        self._is_swapped = np.diff(mean / np.sqrt(variance), axis=-1) < 0
        (self._first, self._second), (self._spread, rest) = self._apart(mean), self._apart(variance)
        self._slope = covariance[..., 0, 1] / self._spread
        self._rest = rest - self._slope**2 * self._spread
        self._lead = (
            [self._apart(x)[0] for x in own] if own else _in_logs(self._first, self._spread)
        )

    def _in_turn(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._is_swapped, x[..., ::-1], x)

    def _apart(self, x: np.ndarray) -> np.ndarray:
        return np.moveaxis(self._in_turn(x), -1, 0)

    def _given(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _in_logs(self._second + self._slope * (np.exp(first) - self._first), self._rest)

    def at(self, shocks: np.ndarray) -> np.ndarray:
        """The logs of the variances."""
        centre, width = self._lead
        first = np.clip(centre + width * shocks[..., 0], -300, 300)
        centre, width = self._given(first)
        return self._in_turn(np.stack([first, centre + width * shocks[..., 1]], axis=-1))

    def logp(self, h: np.ndarray) -> np.ndarray:
        first, second = self._apart(h)
        own = log_t(first, *self._lead)
        return own + log_t(second, *self._given(first))


class PairProposal(Proposal):
    """Quotes fix a mix of the factors far better than either, so proposals follow that ridge."""

    _transition: MatchedSum

    def _guide_graph(self, v: Tensor, p: Values, step: Tensor) -> list[Tensor]:
        return list(self._transition.pair_given_return(v, step[0], step[1], step[2], p))

    def _propose(
        self,
        v: np.ndarray,
        step: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
        evidence: Evidence | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, variances, across = self._guide({**p, "v": v}, step)
        covariance = variances[..., None] * np.eye(2) + across[..., None, None] * (1 - np.eye(2))
        steps, shocks = _Normal.of(mean, covariance), rng.standard_t(PROPOSAL_DF, v.shape)
        with np.errstate(all="ignore"):
            law = steps.times(self._quadratic(evidence, mean, covariance)) if evidence else steps
            # A factor at rest near zero has a far longer lower tail than a positive normal.
            resting = _Proposal(law, _lognormal(mean, variances))
            proposals = [_Proposal(steps), resting, _Proposal(law)]
            chosen = np.resize(_TURNS, v.shape[1])
            h = np.choose(chosen[:, None], [each.at(shocks) for each in proposals]).clip(-300, 300)
            shares = np.bincount(chosen, minlength=len(proposals))[:, None, None] / len(chosen)
            return h, special.logsumexp([each.logp(h) for each in proposals], axis=0, b=shares)

    def _quadratic(self, evidence: Evidence, mean: np.ndarray, covariance: np.ndarray) -> _Normal:
        """The evidence's expansion at the mode of its product with all the particles' steps."""
        centre = mean.mean(axis=1, keepdims=True)
        spread = covariance + (mean - centre)[..., None] * (mean - centre)[..., None, :]
        pooled = _Normal.of(centre, spread.mean(axis=1, keepdims=True))

        def best(points: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
            heights = np.nan_to_num(evidence(points) + prior, nan=-np.inf)
            return np.take_along_axis(points, heights.argmax(axis=1)[:, None, None], axis=1)

        # The level may have moved far beyond any step, so the search starts from the evidence.
        usual = np.exp(_Proposal(pooled).at(np.zeros(2)))
        peak = best(np.exp(self._coarse)[:, None] * usual / usual.sum(axis=2, keepdims=True), 0.0)
        for _ in range(_NEWTON_STEPS):
            target = np.exp(_Proposal(pooled.times(_expansion(evidence, peak))).at(np.zeros(2)))
            points = peak + _LENGTHS * (target - peak)
            peak = best(points, pooled.height(points))
        return _expansion(evidence, peak)


def _expansion(evidence: Evidence, v: np.ndarray) -> _Normal:
    """By differences around one point for each draw. Any upward curvature counts as none."""
    nudge = _NUDGE * v.sum(axis=2, keepdims=True)
    centre = np.maximum(v, 1.01 * nudge)
    heights = evidence(centre + nudge * _STENCIL).reshape(-1, 1, 3, 3)
    lines = np.stack([heights[..., 1], heights[..., 1, :]], axis=2)
    slope = (lines[..., 2] - lines[..., 0]) / (2 * nudge)
    along = np.diff(lines, 2, axis=-1) * np.eye(2)
    across = np.diff(np.diff(heights[..., ::2, ::2], axis=2), axis=3) / 4 * (1 - np.eye(2))
    is_known = np.isfinite(heights).all(axis=(2, 3), keepdims=True)
    sizes, axes = np.linalg.eigh(np.where(is_known, -(along + across), 0) / nudge[..., None] ** 2)
    precision = axes * np.maximum(sizes, 0)[..., None, :] @ axes.mT
    return _Normal(np.where(is_known[..., 0], slope, 0) + _applied(precision, centre), precision)


def _in_logs(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode and width of the log of a normal that is conditioned on being positive."""
    root = np.sqrt(mean**2 + 4 * variance)
    mode = np.where(mean > 0, (mean + root) / 2, 2 * variance / (root - mean))
    return np.log(mode), _WIDENING * np.sqrt(variance / (mode * root))


def _lognormal(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and width for the log of a matched step, which lie beyond a lognormal's."""
    mean = np.maximum(mean, np.sqrt(variance) / 30)
    spread = np.log1p(variance / mean**2)
    return np.log(mean) - spread, np.sqrt(spread * (1 + spread / 2))


def _applied(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.sum(matrix * vector[..., None, :], axis=-1)
