"""Sampling on stand-in prices where they leave the posterior as it is, and else on true ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from zoo.inference.engine._compile import CompiledModel
from zoo.inference.engine._nuts import Run, Sampler, run_nuts
from zoo.inference.engine._resampling import MAX_SPREAD, resampled
from zoo.inference.engine._training import ENOUGH_POINTS, MOST_POINTS, Origin, train
from zoo.inference.engine._weighing import MAX_SHIFT, Weighing, outermost_first, weigh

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
    """Why a stand-in did not do."""
    used_stand_in: bool = False
    """Whether one made the draws, even if the true prices then resampled them."""


def run_with_stand_in(
    compiled: CompiledModel,
    settings: dict[str, Any],
    tell: Callable[[str], None] = lambda _: None,
    sample: Sampler = run_nuts,
) -> Outcome:
    """A run, checked by the true prices.

    If the check fails, the draws are resampled. Where their weights are too uneven for that, the
    stand-in is refitted once. It is first fitted at the points of any earlier run.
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
            return Outcome(run, quick, weighing, used_stand_in=True)
        reason = f"they could have moved a mean by {weighing.shift:.2g} standard deviations"
        if weighing.spread <= MAX_SPREAD and (corrected := resampled(compiled, run, rng, cores)):
            note = f"The true pricer resampled the draws made with stand-in prices: {reason}."
            return Outcome(corrected, compiled, note=note, used_stand_in=True)
        tell(f"Sampling again, since the stand-in prices failed their check: {reason} ...")
        points = _spread_over(quick, run, rng)
        del run
    note = f"The true pricer was used throughout, in place of stand-in prices: {reason}."
    return Outcome(sample(compiled, **settings), compiled, note=note)


def _guesses(compiled: CompiledModel, rng: np.random.Generator) -> np.ndarray:
    """Points from a little beyond the pilot fit's normal law."""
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
