"""The coordinates that one run of NUTS moves in, and how they give the model's points."""

from collections.abc import Callable

import numpy as np

from zoo.geometry import Straightening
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
    """Coordinates in which the scalars of these earlier points are about standard normal."""

    def __init__(self, compiled: CompiledModel, earlier: np.ndarray) -> None:
        self._count = compiled.scalars
        self._map = Straightening(earlier[:, : self._count])
        super().__init__(compiled, np.c_[self._map.drawn, earlier[:, self._count :]])

    def point(self, position: np.ndarray) -> tuple[np.ndarray, float]:
        found = self._map.at(position[: self._count])
        return self._with_rest(found.x, position), found.log_determinant

    def density(self, of_points: Density) -> Density:
        def of_positions(position: np.ndarray) -> tuple[float, np.ndarray]:
            # A divergent step may overflow.
            with np.errstate(all="ignore"):
                found = self._map.at(position[: self._count])
                logp, gradient = of_points(self._with_rest(found.x, position))
                pulled = gradient[: self._count] @ found.jacobian + found.its_gradient
            return logp + found.log_determinant, self._with_rest(pulled, gradient)

        return of_positions

    def _with_rest(self, scalars: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return np.concatenate([scalars, whole[self._count :]])


def view_of(compiled: CompiledModel, starts: np.ndarray | None, earlier: np.ndarray | None) -> View:
    """A straight view if the points of an `earlier` run allow one."""
    if earlier is None or not 0 < compiled.scalars <= _MOST_SCALARS:
        return View(compiled, starts)
    # Repeated draws would pass for evidence of terms that are not there.
    points = np.unique(earlier.reshape(-1, compiled.size), axis=0)
    is_enough = all(len(np.unique(x)) >= _LEAST_DRAWS for x in points.T[: compiled.scalars])
    return StraightView(compiled, points) if is_enough else View(compiled, starts)
