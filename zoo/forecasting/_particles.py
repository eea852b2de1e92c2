"""One step of a particle filter. Arrays have the axes (draw, particle), and then any factors."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from zoo.backend import Tensor
from zoo.equations import Values
from zoo.forecasting._tables import Grid
from zoo.results import Draw, Fit, draws_function

type LogLikelihood = Callable[[np.ndarray], np.ndarray]
"""From variances to the log likelihood of all that a date shows but its return."""

PROPOSAL_DF = 4
_COARSE, _REFINEMENTS = 20, 3
_NEWTON_STEPS, _NUDGE = 5, 0.01
_SETTLED = 1.0  # standard deviations: the search ends once no draw's Newton step is longer
_LENGTHS = np.array([1, 0.5, 0.2, 0.05, 0])  # of a Newton step, among which the best is taken
_WIDENING = 1.1
_TURNS = np.array([0, 1, 2, 1, 2, 1, 2, 2])  # in which the particles use each part of the mixture


class Moved(NamedTuple):
    """Equally weighted particles after a step."""

    v: np.ndarray
    parents: np.ndarray
    score: np.ndarray
    """For each draw, the log predictive density of what the step saw."""


class Proposal:
    """A `step` is the return, 1 if that is known and else 0, and the years that it takes."""

    def __init__(self, fit: Fit, grid: Grid) -> None:
        self._transition, self._moves = fit.transition, fit.dynamics.moves
        self._logp = draws_function(fit, self._logp_graph, pt.dvector())
        if self._moves:
            self._step = draws_function(fit, self._step_graph, pt.dvector())
        self._coarse = np.linspace(np.log(grid.shift / 100), np.log(grid.top), _COARSE)

    def _step_graph(self, v: Tensor, p: Values, step: Tensor) -> list[Tensor]:
        """The mean and covariance of a normal that is near the step, once it is cut off at zero."""
        mean, variance = self._transition.step_given_return(v, step[0], step[1], step[2], p)
        if self._transition.in_logs:
            # The log of this one has the same mode and width, unless that is wider than any can be.
            mode, ratio = pt.exp(mean), 1 / pt.maximum(1 / variance - 1, 0.1)
            mean, variance = mode * (1 - ratio), mode**2 * ratio
        return [mean, variance]

    def _logp_graph(self, pairs: Tensor, p: Values, step: Tensor) -> list[Tensor]:
        """The log density of each step, in a path that alternates between starts and ends."""
        zero = pt.zeros_like(self._transition.dynamics.total(pairs))
        dt = step[2] + zero[1:]
        distribution = self._transition.returns(pairs, dt, p, slice(None, None, 2))
        of_return = pm.logp(distribution, step[0] + zero[::2])
        own = self._transition.step_logp(pairs, dt, p)[::2] if self._moves else 0.0
        return [own + pt.switch(step[1], of_return, 0.0)]

    def __call__(
        self,
        v: np.ndarray,
        step: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
        likelihood: LogLikelihood | None = None,
    ) -> Moved:
        """The next particles, given the return and the likelihood of any other data."""
        if not self._moves:
            score = self._logp({**p, "v": v[:, :2]}, step)[0][:, 0]
            if likelihood:
                score = score + special.logsumexp(likelihood(v), axis=1, b=1 / v.shape[1])
            return Moved(v, np.broadcast_to(np.arange(v.shape[1]), v.shape), score)
        h, proposed = self._propose(v, step, p, rng, likelihood)
        ends = np.exp(h)
        weight = likelihood(ends) - proposed if likelihood else -proposed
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
        likelihood: LogLikelihood | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of each particle's next state, and the log density that it was drawn from.

        Quotes can be far sharper than a step, or lie far out, and they fix a mix of the factors far
        better than any one. So most proposals follow the step times the likelihood's expansion.
        """
        size, count = v.shape[:2], v[0, 0].size
        mean, covariance = self._step({**p, "v": v}, step)
        mean = np.moveaxis(mean.reshape(*size, count), 2, 0).copy()
        covariance = np.moveaxis(covariance.reshape(*size, count, count), (2, 3), (0, 1)).copy()
        # A factor at rest near zero has a far longer lower tail than a positive normal.
        resting = _lognormal(mean, _diagonal(covariance))
        with np.errstate(all="ignore"):
            parts = [_InTurn(mean, covariance)]
            if likelihood:

                def at(x: np.ndarray) -> np.ndarray:
                    return likelihood(np.moveaxis(x, 0, 2).reshape(len(v), -1, *v.shape[2:]))

                expansion = self._expansion_at_mode(at, mean, covariance)
                parts.append(_Normal.of(mean, covariance).times(expansion).in_turn())
            parts.insert(1, parts[-1].led_by(*resting))
            chosen = np.resize(_TURNS % len(parts), size[1])
            shocks = rng.standard_t(PROPOSAL_DF, mean.shape)
            h = np.choose(chosen, [each.at(shocks) for each in parts])
            weighted = (np.mean(chosen == i) * np.exp(x.logp(h)) for i, x in enumerate(parts))
            return np.moveaxis(h, 0, 2).reshape(v.shape), np.log(sum(weighted))

    def _expansion_at_mode(
        self, likelihood: LogLikelihood, mean: np.ndarray, covariance: np.ndarray
    ) -> "_Normal":
        """That of the likelihood, at the mode of its product with all the particles' steps."""
        centre = mean.mean(axis=-1, keepdims=True)
        spread = covariance + (mean - centre)[:, None] * (mean - centre)
        pooled = _Normal.of(centre, spread.mean(axis=-1, keepdims=True))

        def best(points: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
            heights = np.nan_to_num(likelihood(points) + prior, nan=-np.inf)
            return np.take_along_axis(points, heights.argmax(axis=1)[None, :, None], axis=2)

        # The level may have moved far beyond any step, so the search starts from the likelihood.
        usual = pooled.positive_mode()
        peak = best(np.exp(self._coarse) * usual / usual.sum(axis=0), 0.0)
        for _ in range(_NEWTON_STEPS):
            expansion = _expansion(likelihood, peak)
            both = pooled.times(expansion)
            move = both.positive_mode() - peak
            if np.all(np.sum(move * _applied(both.precision, move), axis=0) < _SETTLED**2):
                break
            points = peak + _LENGTHS * move
            peak = best(points, pooled.height(points))
        return expansion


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


# The laws that proposals are made of. Here the factors' axes come first, which NumPy does faster.


class _Normal(NamedTuple):
    """``pull . v - v' precision v / 2``."""

    pull: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray) -> "_Normal":
        precision = _inverse(covariance)
        return cls(_applied(precision, mean), precision)

    def times(self, other: "_Normal") -> "_Normal":
        return _Normal(self.pull + other.pull, self.precision + other.precision)

    def height(self, v: np.ndarray) -> np.ndarray:
        return np.sum(v * (self.pull - _applied(self.precision, v) / 2), axis=0)

    def in_turn(self) -> "_InTurn":
        covariance = _inverse(self.precision)
        return _InTurn(_applied(covariance, self.pull), covariance)

    def positive_mode(self) -> np.ndarray:
        return np.exp(self.in_turn().at(np.zeros_like(self.pull)))


class _InTurn:
    """Student-t laws of each factor's log given those before it, like a positive normal.

    The factors that are the fewest deviations from zero come first.
    """

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        self._mean, self._turns = mean, []
        for factor in np.argsort(mean / np.sqrt(_diagonal(covariance)), axis=0):
            is_own = np.equal.outer(range(len(mean)), factor)
            column = _applied(covariance, is_own)
            variance = _picked(column, is_own)
            self._turns.append((is_own, variance, column / variance))
            covariance = covariance - column[:, None] * (column / variance)
        is_first, variance, _ = self._turns[0]
        self._first = _in_logs(_picked(mean, is_first), variance)

    def led_by(self, centres: np.ndarray, widths: np.ndarray) -> "_InTurn":
        """The same, but the log of whichever factor comes first has its centre and width here."""
        led, is_first = copy(self), self._turns[0][0]
        led._first = _picked(centres, is_first), _picked(widths, is_first)
        return led

    def _laws(self, h: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Each turn's factor, centre and width. It reads only the earlier turns' logs from h."""
        mean = self._mean
        yield self._turns[0][0], *self._first
        for (was_own, _, slope), (is_own, variance, _) in pairwise(self._turns):
            mean = mean + slope * (np.exp(_picked(h, was_own)) - _picked(mean, was_own))
            yield is_own, *_in_logs(_picked(mean, is_own), variance)

    def at(self, shocks: np.ndarray) -> np.ndarray:
        """The logs of the factors."""
        h = np.zeros_like(shocks)
        for shock, (is_own, centre, width) in zip(shocks, self._laws(h), strict=True):
            h += is_own * np.clip(centre + width * shock, -300, 300)
        return h

    def logp(self, h: np.ndarray) -> np.ndarray:
        return np.sum(
            [log_t(_picked(h, is_own), *distribution) for is_own, *distribution in self._laws(h)],
            axis=0,
        )


def _expansion(likelihood: LogLikelihood, v: np.ndarray) -> _Normal:
    """The quadratic that fits best around one point for each draw, less any upward curvature."""
    count, nudge = len(v), _NUDGE * v.sum(axis=0)
    centre, (stencil, fit) = np.maximum(v, 1.01 * nudge), _stencil(count)
    heights = likelihood(centre + nudge * stencil[:, None])
    terms = np.where(np.isfinite(heights).all(axis=1, keepdims=True), heights, 0) @ fit
    slope, bend = terms[:, :count] / nudge, terms[:, count:-1] / nudge**2
    sizes, axes = np.linalg.eigh(-bend.reshape(-1, count, count))
    precision = np.einsum("dik,dk,djk->ijd", axes, np.maximum(sizes, 0), axes)[..., None]
    return _Normal(slope.T[..., None] + _applied(precision, centre), precision)


@cache
def _stencil(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points around zero, and the map from heights there to a gradient, Hessian and constant."""
    x = np.array(list(product([-1, 0, 1], repeat=count))).T
    return x, np.linalg.pinv(np.vstack([x, *(x[:, None] * x / 2), np.ones(x.shape[1])]))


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


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """By Gauss and Jordan's method. NumPy's own takes far longer over many small matrices."""
    a = matrix.copy()
    for k in range(len(a)):
        column = a[:, k].copy()
        a[:, k], a[k, k] = 0, 1
        row = a[k] / column[k]
        a -= column[:, None] * row
        a[k] = row
    return a


def _applied(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.sum(matrix * vector, axis=1)


def _diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ii...->i...", matrix)


def _picked(vector: np.ndarray, is_own: np.ndarray) -> np.ndarray:
    return np.sum(vector * is_own, axis=0)
