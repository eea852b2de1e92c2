"""Sampling on surrogate prices where they leave the posterior as it is, and else on true ones."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from itertools import chain
from typing import Any, NamedTuple

import arviz_stats.base
import numpy as np

from zoo.sampling._compile import CompiledModel
from zoo.sampling._nuts import Run, Sampler, run_nuts
from zoo.transport import DEGREES, Priced, Regression, table_of

# Fitting a model's surrogate prices to draws like its posterior's.


ENOUGH_POINTS, MOST_POINTS = 500, 1200
"""Draws for the highest degree in eight figures, and the most that training can use."""

_HELD_OUT, _NEARBY = 24, 16
_ASTRAY = 12  # how far a guess's log importance weight may lie under the usual
_LARGE_TABLE = 300_000  # numbers. One of a higher degree would cost about as much as true prices
# Spreads of the log weights.
_CLOSE_ENOUGH = 0.05  # no higher degree is tried
_NEEDS_ALL_POINTS = 0.15
_AT_THE_EDGE = 0.2  # about what a reach is widened to


class Origin(Enum):
    """Where the points of a training come from."""

    GUESSES = auto()
    """The Laplace approximation's normal law, and not the posterior."""
    DRAWS = auto()
    FAILED_CHECK = auto()
    """A run under a surrogate that was not close enough."""


class Trained(NamedTuple):
    """The best surrogate that was found."""

    compiled: CompiledModel
    """The model under it."""
    spread: float
    """The standard deviation of the log of the true density over its own, at other draws."""


def train(compiled: CompiledModel, points: np.ndarray, cores: int, origin: Origin) -> Trained:
    """Polynomials of the lowest degree that will do, from as few of the points as that needs.

    The first few points only test. After a failed check, the highest degree uses all the others.
    """
    best, sample = Trained(compiled, np.inf), _Sample(compiled, points, cores)
    centre = points.mean(axis=0)
    nearby = _Sample(compiled, centre + 1e-6 * (points[:_NEARBY] - centre), cores)
    if not (nearby.extend(_NEARBY) and sample.extend(_HELD_OUT)):
        return best
    if origin is Origin.GUESSES:
        sample.keep_to_the_posterior()
    regressions = [Regression(each.features, each.v.ndim == 3) for each in nearby.priced(0)]
    for degrees in () if origin is Origin.FAILED_CHECK else DEGREES:
        found = _fitted(compiled, regressions, sample, degrees)
        best = found if found.spread < best.spread else best
        is_large = len(best.compiled.table) > _LARGE_TABLE
        if best.spread < (_NEEDS_ALL_POINTS if is_large else _CLOSE_ENOUGH):
            break
    if best.spread > _NEEDS_ALL_POINTS:
        sample.take_all()
        found = _fitted(compiled, regressions, sample, DEGREES[-1])
        best = found if found.spread < best.spread else best
    return best


def _fitted(
    compiled: CompiledModel,
    regressions: list[Regression],
    sample: "_Sample",
    degrees: Sequence[int],
) -> Trained:
    """The polynomials of these degrees. If there are none, the spread is infinite."""
    most_terms = max(len(each.terms(degrees)) for each in regressions)
    if not sample.extend(_HELD_OUT + 2 * most_terms + 20):
        return Trained(compiled, np.inf)
    pairs = list(zip(regressions, sample.priced(_HELD_OUT), strict=True))
    try:
        fitted = [each.fitted(priced, degrees) for each, priced in pairs]
    except np.linalg.LinAlgError:
        return Trained(compiled, np.inf)
    # A close surrogate serves far out, where its error grows as the first power that it lacks.
    spread = sample.spread(compiled.with_table(table_of(fitted)))
    room = _AT_THE_EDGE / np.clip(spread, 1e-3, _AT_THE_EDGE)
    widening = room ** (1 / (degrees[0] + 1))
    quick = compiled.with_table(table_of(fitted, widening))
    return Trained(quick, sample.spread(quick))


class _Sample:
    """True prices at points, taken as they are needed. A point without a density is left out."""

    def __init__(self, compiled: CompiledModel, points: np.ndarray, cores: int) -> None:
        self._compiled, self._left, self._cores = compiled, list(points), cores
        self._rows: list[tuple[np.ndarray, float]] = []
        self._least_weight = -np.inf
        # Large arrays give their memory back when they are freed, and many small ones would not.
        self._priced = [
            Priced(*(np.empty((len(points), *x.shape)) for x in each))
            for each in compiled.priced(compiled.start())[1]
        ]

    def extend(self, size: int) -> bool:
        """Grow to this size, and say whether there were enough points."""
        while 0 < (missing := size - len(self._rows)) <= len(self._left):
            points, self._left = self._left[:missing], self._left[missing:]
            with ThreadPoolExecutor(self._cores) as pool:
                found = pool.map(self._compiled.priced, points)
                for point, (logp, priced) in zip(points, found, strict=True):
                    self._add(point, logp, priced)
        return len(self._rows) >= size

    def _add(self, point: np.ndarray, logp: float, priced: list[Priced]) -> None:
        if self._suits(point, logp):
            for array, row in zip(chain(*self._priced), chain(*priced), strict=True):
                array[len(self._rows)] = row
            self._rows.append((point, logp))

    def keep_to_the_posterior(self) -> None:
        """Leave out normal guesses that lie off a curved ridge. One could spoil a whole fit."""
        self._least_weight = float(np.median([_log_weight(*row) for row in self._rows])) - _ASTRAY
        kept = [i for i, row in enumerate(self._rows) if self._suits(*row)]
        self._rows = [self._rows[i] for i in kept]
        for array in chain(*self._priced):
            array[: len(kept)] = array[kept]

    def _suits(self, point: np.ndarray, logp: float) -> bool:
        return self._least_weight < _log_weight(point, logp) < np.inf

    def take_all(self) -> None:
        self.extend(len(self._rows) + len(self._left))

    def priced(self, first: int) -> list[Priced]:
        """Each pricer's work, from this row on."""
        return [Priced(*(x[first : len(self._rows)] for x in each)) for each in self._priced]

    def spread(self, quick: CompiledModel) -> float:
        """That of the log weights at the first rows, which no polynomial is fitted to."""
        found = [logp - quick.density(point)[0] for point, logp in self._rows[:_HELD_OUT]]
        return float(np.std(found)) if np.isfinite(found).all() else np.inf


def _log_weight(point: np.ndarray, logp: float) -> float:
    """Against a standard normal law."""
    return logp + float(point @ point) / 2


# Judging draws made with surrogate prices, by their importance weights under the true ones.


MAX_SHIFT = 0.05
"""In posterior standard deviations."""

_OUTERMOST = 32
_SIZES = (400, 1600)  # the first finds a fault over 1% of the posterior 49 times in 50


class Weighing(NamedTuple):
    """What the true prices say of a run."""

    shift: float
    """A high estimate of how far they would move any posterior mean, in standard deviations."""
    spread: float
    """The standard deviation of the weights, whose mean is 1."""
    log_ratio: float
    """The log of the true marginal likelihood over the surrogate's."""
    log_ratio_se: float


def weigh(compiled: CompiledModel, run: Run, cores: int) -> Weighing:
    """Price as many draws as it takes to tell whether the shift is under `MAX_SHIFT`.

    A polynomial fails first far out, which a sample might miss. So the draws whose laws lie
    furthest out in its reach are all priced, and each of the rest stands for several.
    """
    points, own = run.points.reshape(-1, compiled.size), run.statistics["lp"].to_numpy().ravel()
    order = outermost_first(compiled, run)
    is_exact = compiled.is_exact(run.records)[order]
    order = np.r_[order[~is_exact], order[is_exact]]
    outermost, rest = np.split(order, [min(_OUTERMOST, len(points) // 2)])
    order = np.r_[outermost, np.random.default_rng(0).permutation(rest)]
    recorded = run.records[: len(compiled.recorded)]
    drawn = _standardised(np.hstack([x.reshape(len(points), -1) for x in recorded], dtype=float))
    density, log_weights = compiled.with_table(np.empty(0)).density, list[float]()
    for size in _SIZES:
        chosen = order[: len(outermost) + size]
        with ThreadPoolExecutor(cores) as pool:
            new = chosen[len(log_weights) :]
            log_weights += pool.map(lambda i: float(density(points[i])[0] - own[i]), new)
        found, least = _weighing(np.array(log_weights), drawn[chosen], len(outermost), len(points))
        if found.shift <= MAX_SHIFT or not least <= MAX_SHIFT or len(chosen) == len(points):
            break
    return found


def outermost_first(compiled: CompiledModel, run: Run) -> np.ndarray:
    """The draws of all chains, ordered by Mahalanobis's distance in the pricers' features."""
    features = compiled.features(run.records)
    scores, lengths, _ = np.linalg.svd(
        _standardised(features.reshape(-1, features.shape[-1])), False
    )
    return np.argsort(-np.sum(scores[:, lengths > 1e-3 * lengths[0]] ** 2, axis=1))


def _weighing(
    log_weights: np.ndarray, quantities: np.ndarray, outermost: int, total: int
) -> tuple[Weighing, float]:
    """The result, and the least that its shift could be."""
    if not np.isfinite(log_weights.max()):
        return Weighing(np.inf, np.inf, np.nan, np.nan), np.inf
    sampled = len(log_weights) - outermost
    shares = np.r_[np.ones(outermost), np.full(sampled, (total - outermost) / sampled)] / total
    weights = np.exp(log_weights - log_weights.max())
    mean = shares @ weights
    excess = weights / mean - 1
    spread = np.sqrt(shares @ excess**2)
    effects = excess[:, None] * (quantities - shares @ quantities)
    shifts, errors = np.abs(shares @ effects), np.sqrt(shares**2 @ effects**2)
    # No mean can move by more than the spread (Cauchy and Schwarz), itself an estimate.
    bound = min(spread * (1 + 4 / np.sqrt(sampled)), np.max(shifts + 2 * errors))
    log_ratio, se = np.log(mean) + log_weights.max(), np.sqrt(shares**2 @ excess**2)
    found = Weighing(float(bound), float(spread), float(log_ratio), float(se))
    return found, float(np.max(shifts - 3 * errors))


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / np.where(
        np.ptp(columns, axis=0), columns.std(axis=0), 1
    )


# Correcting draws made with surrogate prices, by their weights under the true ones.
#
# That cannot restore a region that the chains never reached, so uneven weights are refused.


MAX_SPREAD = 0.7
"""Of weights whose mean is 1. At this, two thirds of independent draws would stay effective."""

_LARGE_WEIGHT = 5  # under this, the shape of the weights' tail does not matter
_MAX_PARETO_K = 0.5  # beyond which their variance is infinite


def resampled(true: CompiledModel, run: Run, rng: np.random.Generator, cores: int) -> Run | None:
    """Price every draw, and repeat or drop it by its weight. None if the weights are uneven.

    The run's records are overwritten. Its statistics stay those of the steps that NUTS took,
    so that no divergence is dropped.
    """
    logp = true.at_each(run.points, cores, run.records)[0]
    kept = kept_draws(logp - run.statistics["lp"].to_numpy(), rng)
    if kept is None:
        return None
    for array in (run.points, logp, *run.records):
        for i, draws in enumerate(kept):  # one at a time, to need no second copy
            array[i] = array[i, draws]
    statistics = run.statistics.assign(lp=run.statistics["lp"].copy(data=logp))
    return run._replace(statistics=statistics)


def kept_draws(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Systematic resampling of each chain, in order, so that R-hat and the ESS still apply."""
    if not np.isfinite(log_weights.max()):
        return None
    weights = np.exp(log_weights - log_weights.max())
    if not _are_even(weights / weights.mean()):
        return None
    draws = weights.shape[1]
    totals = np.cumsum(weights, axis=1)
    marks = np.arange(1, draws + 1) - rng.random((len(weights), 1))
    return np.array(list(map(np.searchsorted, totals / totals[:, -1:], marks / draws)))


def _are_even(weights: np.ndarray) -> bool:
    """For weights whose mean over all chains is 1, so that a chain in a false mode stands out."""
    spreads = np.sqrt(np.mean((weights - 1) ** 2, axis=1))
    if spreads.max() > MAX_SPREAD:
        return False
    if weights.max() < _LARGE_WEIGHT:
        return True
    pareto_k = arviz_stats.base.array_stats.pareto_khat(weights, r_eff=1, tail="right")
    return bool(pareto_k <= _MAX_PARETO_K)


# Sampling on surrogate prices where they leave the posterior as it is, and else on true ones.


_LEAST_ITERATIONS = 300  # a shorter run prices less than training and weighing would
_WIDENING = 1.2
# Under fat-tailed errors a variance can stray far. Only the largest polynomials get to these rows.
_FAR_GUESSES, _FURTHER = slice(200, 260), 2
_PROBES, _FLAT, _FLATTEST = 16, 0.6, 0.2
_SHORT_TUNE = 120


class Outcome(NamedTuple):
    """A run, and the prices that it used."""

    run: Run
    compiled: CompiledModel
    weighing: Weighing | None = None
    """None if the draws are under the true prices."""
    note: str = ""
    """Why a surrogate did not do."""
    used_surrogate: bool = False
    """Whether one made the draws, even if the true prices then resampled them."""


def run_with_surrogate(
    compiled: CompiledModel,
    settings: dict[str, Any],
    tell: Callable[[str], None] = lambda _: None,
    sample: Sampler = run_nuts,
) -> Outcome:
    """A run, checked by the true prices.

    If the check fails, the draws are resampled. Where their weights are too uneven for that, the
    surrogate is refitted once. It is first fitted at the points of any earlier run.
    """
    rng, cores = np.random.default_rng([settings["random_seed"], 2]), settings["cores"]
    iterations = settings["chains"] * (settings["tune"] + settings["draws"])
    least = _LEAST_ITERATIONS if compiled.is_standard else 3 * _short_iterations(settings)
    if iterations < least or not compiled.priced(compiled.start())[1]:
        return Outcome(sample(compiled, **settings), compiled)

    earlier = settings.get("earlier")
    if earlier is None and not compiled.is_standard:
        earlier = sample(compiled, **_short(settings)).points
    if earlier is None or earlier[..., 0].size < ENOUGH_POINTS:
        first_origin, points = Origin.GUESSES, _guesses(compiled, rng)
    else:
        first_origin = Origin.DRAWS
        points = rng.permutation(earlier.reshape(-1, compiled.size))[:MOST_POINTS]
    reason = "no polynomial follows the prices over so wide a posterior"
    for origin in (first_origin, Origin.FAILED_CHECK):
        quick, spread = train(compiled, points, cores, origin)
        if not spread < MAX_SPREAD:
            break
        # The chains start where it was fitted.
        run = sample(quick, **settings, starts=None if compiled.is_standard else points)
        if (weighing := weigh(quick, run, cores)).shift <= MAX_SHIFT:
            return Outcome(run, quick, weighing, used_surrogate=True)
        reason = f"they could have moved a mean by {weighing.shift:.2g} standard deviations"
        if weighing.spread <= MAX_SPREAD and (corrected := resampled(compiled, run, rng, cores)):
            note = f"The true pricer resampled the draws made with surrogate prices: {reason}."
            return Outcome(corrected, compiled, note=note, used_surrogate=True)
        tell(f"Sampling again, since the surrogate prices failed their check: {reason} ...")
        points = _spread_over(quick, run, rng)
        del run
    note = f"The true pricer was used throughout, in place of surrogate prices: {reason}."
    return Outcome(sample(compiled, **settings), compiled, note=note)


def _guesses(compiled: CompiledModel, rng: np.random.Generator) -> np.ndarray:
    """Points from a little beyond the Laplace approximation's normal law."""
    points = _WIDENING * rng.normal(size=(MOST_POINTS, compiled.size))
    points[:, compiled.scalars :] *= _widths(compiled, points[:_PROBES])[compiled.scalars :]
    points[_FAR_GUESSES, compiled.scalars :] *= _FURTHER
    return points


def _widths(compiled: CompiledModel, points: np.ndarray) -> np.ndarray:
    """For each coordinate: 1, or its spread if the density's slopes show that it is clearly wider.

    That happens where a variance rests near zero. Polynomials that were fitted there alone would
    go wild when it leaves.
    """
    slopes = np.array([compiled.density(point)[1] for point in points])
    curvature = np.nan_to_num(np.median(-slopes / points, axis=0), nan=1.0)
    return np.where(curvature < _FLAT, np.maximum(curvature, _FLATTEST) ** -0.5, 1.0)


def _spread_over(compiled: CompiledModel, run: Run, rng: np.random.Generator) -> np.ndarray:
    """Some of a run's points in random order, and then its outermost."""
    order = outermost_first(compiled, run)
    outermost, rest = np.split(order, [min(MOST_POINTS, len(order)) // 10])
    chosen = np.r_[rng.permutation(rest)[: MOST_POINTS - len(outermost)], outermost]
    return run.points.reshape(-1, compiled.size)[chosen]


def _short(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of a run that only finds the posterior."""
    draws = -(-ENOUGH_POINTS // settings["chains"])
    return settings | {"tune": _SHORT_TUNE, "draws": draws, "thin": 1, "progressbar": False}


def _short_iterations(settings: dict[str, Any]) -> int:
    return settings["chains"] * _SHORT_TUNE + ENOUGH_POINTS
