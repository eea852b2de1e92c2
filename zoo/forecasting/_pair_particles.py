"""The filter's step for two factors. Variances have the axes (draw, particle, factor)."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from zoo.backend import Tensor
from zoo.equations import Values
from zoo.equations.steps import MatchedPair
from zoo.forecasting._particles import PROPOSAL_DF, Evidence, Mover, log_t
from zoo.inference import Draw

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


class PairMover(Mover):
    """Quotes fix a mix of the factors far better than either, so proposals follow that ridge."""

    _transition: MatchedPair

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
