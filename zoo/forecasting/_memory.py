"""What each particle remembers of earlier pricing errors. Arrays start with (draw, particle)."""

from typing import Protocol

import numpy as np

from zoo.forecasting._errors import LaterErrors, QuoteErrors
from zoo.inference import Draw, Fit, FittedSurface, model_prices


class Memory(Protocol):
    """`rows` are one date's quotes."""

    is_used: bool

    def take(self, rows: np.ndarray) -> np.ndarray:
        """What those quotes' errors follow."""

    def follow(self, parents: np.ndarray) -> None:
        """Go along with a resampling of the particles."""

    def keep(self, rows: np.ndarray, centres: np.ndarray) -> None:
        """Take in the date's errors."""


def memory_of(fit: Fit, errors: LaterErrors, known: int, p: Draw, particles: int) -> Memory:
    """After so many of the fit's own quotes, along the draws' paths."""
    if isinstance(errors, FittedSurface):
        return _OfSurface(fit, errors, known, p, particles)
    return _OfSeries(fit, errors, known, p, particles)


class _OfSeries:
    """For each quote that a later one follows: its standardised error."""

    def __init__(self, fit: Fit, errors: QuoteErrors, known: int, p: Draw, particles: int) -> None:
        self._errors, self._p, self._zero = errors, p, np.zeros((len(p["v"]), particles))
        self._followed = set(errors.previous[known:][errors.gap[known:] > 0].tolist())
        self._kept: dict[int, np.ndarray] = {}
        self.is_used = bool(self._followed)
        if len(rows := np.array(sorted(i for i in self._followed if i < known), int)):
            self.keep(rows, model_prices(fit, errors.quotes.iloc[rows], p)[:, None])

    def take(self, rows: np.ndarray) -> np.ndarray:
        errors = np.zeros((*self._zero.shape, len(rows)))
        for i, row in enumerate(self._errors.previous[rows].tolist() * self.is_used):
            errors[:, :, i] = self._kept.pop(row, self._zero)
        return errors

    def follow(self, parents: np.ndarray) -> None:
        self._kept = {i: np.take_along_axis(x, parents, axis=1) for i, x in self._kept.items()}

    def keep(self, rows: np.ndarray, centres: np.ndarray) -> None:
        errors = self._errors.standardised(rows, centres, self._p) + self._zero[:, :, None]
        wanted = [(i, row) for i, row in enumerate(rows.tolist()) if row in self._followed]
        self._kept |= {row: errors[:, :, i] for i, row in wanted}


class _OfSurface:
    """The surface's state."""

    is_used = True

    def __init__(
        self, fit: Fit, errors: FittedSurface, known: int, p: Draw, particles: int
    ) -> None:
        self._errors, self._p = errors, p
        centres = np.zeros((len(p["v"]), 0))
        if known:
            centres = model_prices(fit, fit.data.quotes.iloc[:known], p)
        self._states = errors.states_after(centres, p)[:, None].repeat(particles, axis=1)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self._states

    def follow(self, parents: np.ndarray) -> None:
        self._states = np.take_along_axis(self._states, parents[:, :, None], axis=1)

    def keep(self, rows: np.ndarray, centres: np.ndarray) -> None:
        self._states = self._errors.follow(rows, centres, self._states, self._p)[0]
