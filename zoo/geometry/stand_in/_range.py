"""The laws for which a polynomial is trusted. Far from its draws it can even make a false mode."""

from typing import NamedTuple

import numpy as np

_COVERED = 0.99  # of the draws that it was fitted to


class Range(NamedTuple):
    """An ellipsoid in one pricer's features."""

    centre: np.ndarray
    projection: np.ndarray
    """Onto the unit ball."""

    def holds(self, features: np.ndarray) -> bool:
        """Whether a law lies inside. One that is not finite does not."""
        with np.errstate(all="ignore"):
            place = self.projection @ (features - self.centre)
            return bool(place @ place <= 1)

    def widened(self, factor: float) -> "Range":
        return Range(self.centre, self.projection / factor)


def range_around(features: np.ndarray, whitening: np.ndarray) -> Range:
    """The range that holds nearly all of these draws, given a map that decorrelates them."""
    centre = features.mean(axis=0)
    distances = np.linalg.norm((features - centre) @ whitening.T, axis=1)
    return Range(centre, whitening / np.quantile(distances, _COVERED))
