"""Choosing among the modes that a pilot fit has found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_APART = 6  # standard deviations
_LEAST_LOG_ODDS = -4.0  # 2% of the posterior, give or take the approximation's error
_NAMED = 3


class Mode(NamedTuple):
    """A normal law in the pilot fit's vector y, with the parameters and the paths at its centre."""

    y: np.ndarray
    precision: np.ndarray
    logp: float
    values: dict[str, np.ndarray]
    paths: list[np.ndarray]

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant."""
        mass = self.logp - np.linalg.slogdet(self.precision)[1] / 2
        # The pilot fit puts the identity in place of a curvature that is not finite.
        has_failed = np.array_equal(self.precision, np.eye(len(self.y)))
        return mass if np.isfinite(mass) and not has_failed else -np.inf

    def reaches(self, other: "Mode") -> bool:
        """Whether every coordinate of the other's centre lies within this one's own spread."""
        return bool(self.gaps(other).max() < _APART)

    def gaps(self, other: "Mode") -> np.ndarray:
        return np.abs(other.y - self.y) / np.sqrt(np.diag(np.linalg.inv(self.precision)))


class Rival(NamedTuple):
    """A mode that the chains do not start in."""

    log_odds: float
    """Against the one that they do."""
    values: dict[str, float]
    """The parameters in which it differs most."""

    def __str__(self) -> str:
        values = ", ".join(f"{name} {x:.2g}" for name, x in self.values.items())
        return (
            f"The posterior has another mode, near {values}, and about {np.exp(self.log_odds):.0%} "
            "as likely. The chains start in the likelier one, and may never leave it. Narrow the "
            "priors of those parameters to choose a mode, or fit each and use zoo.compare."
        )


def likeliest(modes: Sequence[Mode]) -> tuple[Mode, Rival | None]:
    """The mode with the most mass, and the next if that has enough to matter."""
    best, *others = sorted(modes, key=lambda mode: -mode.log_mass)
    for other in others:
        if (log_odds := other.log_mass - best.log_mass) < _LEAST_LOG_ODDS:
            break
        if not (best.reaches(other) or other.reaches(best)):
            owners = [name for name, x in other.values.items() for _ in x]
            names = [owners[i] for i in np.argsort(-best.gaps(other))[:_NAMED]]
            return best, Rival(float(log_odds), {x: float(other.values[x][0]) for x in names})
    return best, None
