"""The coordinates that one run of NUTS moves in, and how they give the model's points."""

from collections.abc import Callable

import numpy as np

from zoo.geometry import Straightening, slopes_on
from zoo.inference.engine._compile import CompiledModel

type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_LEAST_DRAWS = 500  # different ones, from which coordinates can be learnt
_MOST_SCALARS = 30  # a map's cost grows as their cube


class View:
    """The model's own points. Chains begin at any `starts`, which are in rows."""

    def __init__(self, compiled: CompiledModel, starts: np.ndarray | None) -> None:
        self._compiled, self._starts = compiled, starts

    def start(self, seed: int) -> np.ndarray:
        if self._starts is None:
            return self._compiled.start(seed)
        return self._starts[seed % len(self._starts)].copy()

    def point(self, position: np.ndarray) -> tuple[np.ndarray, float]:
        """The model's point at a position of NUTS's, and the log of the Jacobian there."""
        return position, 0.0

    def density(self, of_points: Density) -> Density:
        """The density of positions."""
        return of_points


class StraightView(View):
    """Coordinates in which the scalars of these earlier points are about standard normal.

    The points' other elements follow those along parabolas, where they clearly need to.
    """

    def __init__(self, compiled: CompiledModel, earlier: np.ndarray) -> None:
        self._count = compiled.scalars
        scalars, rest = np.hsplit(earlier, [self._count])
        self._map = Straightening(scalars)
        w = self._map.drawn
        self._linear, self._square = np.split(slopes_on(np.c_[w, w**2], rest), 2)
        super().__init__(compiled, np.c_[w, rest - self._shift(w)])

    def point(self, position: np.ndarray) -> tuple[np.ndarray, float]:
        w, rest = position[: self._count], position[self._count :]
        found = self._map.at(w)
        return np.concatenate([found.x, rest + self._shift(w)]), found.log_determinant

    def density(self, of_points: Density) -> Density:
        def of_positions(position: np.ndarray) -> tuple[float, np.ndarray]:
            w, rest = position[: self._count], position[self._count :]
            # A divergent step may overflow.
            with np.errstate(all="ignore"):
                found = self._map.at(w)
                logp, gradient = of_points(np.concatenate([found.x, rest + self._shift(w)]))
                of_scalars, of_rest = gradient[: self._count], gradient[self._count :]
                pulled = of_scalars @ found.jacobian + found.its_gradient
                pulled += self._linear @ of_rest + 2 * w * (self._square @ of_rest)
            return logp + found.log_determinant, np.concatenate([pulled, of_rest])

        return of_positions

    def _shift(self, w: np.ndarray) -> np.ndarray:
        return w @ self._linear + (w**2 - 1) @ self._square


def view_of(compiled: CompiledModel, starts: np.ndarray | None, earlier: np.ndarray | None) -> View:
    """A straight view if the points of an `earlier` run allow one."""
    if earlier is None or not 0 < compiled.scalars <= _MOST_SCALARS:
        return View(compiled, starts)
    # Repeated draws would pass for evidence of terms that are not there.
    points = earlier.reshape(-1, compiled.size)
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    is_enough = all(len(np.unique(x)) >= _LEAST_DRAWS for x in points.T[: compiled.scalars])
    return StraightView(compiled, points) if is_enough else View(compiled, starts)
