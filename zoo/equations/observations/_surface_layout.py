"""Where quotes stand on a surface of pricing errors, and the filter's tables for them.

Nothing here depends on a parameter, or on a date's own prices.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import product
from math import log
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from custom_ops.kernels.surface import BLOCK, COUNT, RANK, SLOT, STATE
from zoo.data import DataError, MarketData
from zoo.equations.dynamics import DAYS
from zoo.equations.observations._observation import option_terms

USUAL_VOL = 0.2
"""At which the errors' sizes are stated."""
SHAPES = 24
"""Of the field. In a state they are followed by a level and a skew for each expiry."""
HALF_LIFE = 20
"""Of the field, in trading days. An expiry's own terms have half of it."""

_LENGTHS = np.array([2.5, 2.0])  # of the field, in standardised moneyness and in log maturity
_OF_AN_EXPIRY = 0.1  # its terms' size over the field's
_NOISE = 0.04  # the noise over the field for which the state's covariance is tabulated
_IN_LEVEL = 0.1  # the least size of the level over that of the field
_USUAL_HALF_SPREAD = 0.002  # as a volatility. It adds as much noise as a quote has without one
# Spreads widen in a crash, just when the variance has to follow the market. So in the level a quote
# counts at most so many times the noise of one without a spread.
_MOST_IN_LEVEL = 3.0
_FURTHEST = 3.0  # of the standardised moneyness, so that no quote lies off the field
_LEAST_VOL, _LEAST_EIGENVALUE = 0.01, 1e-10
_MONTH = 21
_SAME_TENOR = 0.1  # in the log of the maturity


class Tables(NamedTuple):
    """Those of `kernels.surface`."""

    quotes: np.ndarray
    dates: np.ndarray
    blocks: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """Of each date's quotes."""
        return self.dates[:, COUNT].astype(int)

    def unpacked(self, t: int) -> tuple[np.ndarray, ...]:
        """A date's fading, its eigenvalues, and U, A and C with a row for each direction."""
        count, rank, first, deep = self.dates[t, [COUNT, RANK, BLOCK, STATE]].astype(int)
        wide, deep = _padded(count), deep * SLOT
        values, length = first * SLOT + deep, wide + 2 * deep
        rows = self.blocks[values + _padded(rank) :][: rank * length].reshape(rank, length)
        fade, eigenvalues = self.blocks[values - deep : values], self.blocks[values:][:rank]
        return fade, eigenvalues, rows[:, :count], rows[:, wide:-deep], rows[:, -deep:]


class _Filtered(NamedTuple):
    tables: Tables
    means: np.ndarray
    """Each date's loadings, under the level's weights and under its quotes' precisions."""
    covariance: np.ndarray
    """The state's, before the last date's quotes."""


class Layout:
    """That of some data's `quotes`. `dt` has the years in each step.

    A date's shapes and scale follow the implied volatility of the quoted date before it. Before the
    first, that is the volatility which the `fitted` data realised within a month of it.

    Attributes
    ----------
    dates, date
        The quoted dates, and each quote's position among them.
    clock
        The trading days until each of the data's dates.
    vol
        For each quoted date, and then for any after the last.
    """

    def __init__(
        self, data: MarketData, quotes: pd.DataFrame, dt: np.ndarray, fitted: MarketData
    ) -> None:
        self._quotes, (self.date, self.dates) = quotes, pd.factorize(quotes["date"], sort=True)
        expiry = quotes["expiry"].to_numpy("datetime64[ns]").astype(np.int64)
        later_date, later_expiry = np.diff(self.date), np.diff(expiry)
        if (later_date < 0).any() or (later_expiry[later_date == 0] < 0).any():
            raise DataError("Surface errors need quotes in the order of their dates and expiries")
        self.ends = np.r_[0, np.bincount(self.date).cumsum()]
        self.clock = pd.Series(DAYS * np.r_[0, np.cumsum(dt)], data.prices.index)
        weight = (data.quotes["delta"] * (1 - data.quotes["delta"])).to_numpy() ** 2 + 1e-12
        implied = np.bincount(self.date, weight * data.quotes["implied_vol"])
        first = min(data.prices.index.get_loc(self.dates[0]), len(fitted.returns))
        month = slice(max(first - _MONTH, 0), first + _MONTH)
        realised = np.sqrt(np.sum(fitted.returns.iloc[month] ** 2) / fitted.dt.iloc[month].sum())
        self.vol = np.maximum(np.r_[realised, implied / np.bincount(self.date, weight)], _LEAST_VOL)

        is_first = np.r_[True, (later_date > 0) | (later_expiry > 0)]
        self._chains = quotes[["date", "expiry", "maturity"]][is_first]
        self._slots, self._is_new = _slots(self._chains)
        self._slot = self._slots[np.cumsum(is_first) - 1]
        self.size = _padded(SHAPES + 2 * (self._slots.max() + 1))
        vol = self.vol[self.date]
        self.places, self.calendar = places_of(quotes, vol), calendar_of(quotes, vol)
        spread = _half_spreads(quotes, self.date, self.places[:, 0]) / _USUAL_HALF_SPREAD
        self.noise = np.hypot(vol / USUAL_VOL, spread)

    def _loadings(self, places: np.ndarray, slot: np.ndarray, t: np.ndarray | int) -> np.ndarray:
        """How a state moves the errors of options with these slots. One without has -1."""
        loadings, (own,) = np.zeros((len(places), self.size)), np.nonzero(slot >= 0)
        loadings[:, :SHAPES] = _shapes(places)
        loadings[own, SHAPES + 2 * slot[own]] = _OF_AN_EXPIRY
        loadings[own, SHAPES + 2 * slot[own] + 1] = _OF_AN_EXPIRY * places[own, 0]
        return loadings * np.reshape(self.vol[t] / USUAL_VOL, (-1, 1))

    def contrasts(
        self, options: pd.DataFrame, t: np.ndarray, is_later: np.ndarray | bool, is_seen: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Any options' loadings on these quoted dates or `is_later`, less those quotes' mean.

        If the quotes are seen, that mean is by their precision, and otherwise it is their level.
        The second result is the variance of an expiry's own terms, if that is not quoted.
        """
        chains = pd.MultiIndex.from_frame(self._chains[["date", "expiry"]])
        chain = chains.get_indexer(pd.MultiIndex.from_arrays([self.dates[t], options["expiry"]]))
        vol = self.vol[t + is_later]
        places, slot = places_of(options, vol), np.where(chain < 0, -1, self._slots[chain])
        mean = self._filtered.means[int(is_seen), t] * (vol / self.vol[t])[:, None]
        unseen = (chain < 0) * (_OF_AN_EXPIRY * vol / USUAL_VOL) ** 2 * (1 + places[:, 0] ** 2)
        return self._loadings(places, slot, t + is_later) - mean, unseen

    def fade(self, days: float) -> np.ndarray:
        """The share of a state that is left after so many trading days."""
        return 0.5 ** (days / HALF_LIFE * np.where(np.arange(self.size) < SHAPES, 1, 2))

    @property
    def tables(self) -> Tables:
        return self._filtered.tables

    def last_covariance(self, ratio: float, days: float) -> np.ndarray:
        """The state's over the field's square, days after the last quotes, at this noise."""
        _, values, _, _, C = self.tables.unpacked(len(self.dates) - 1)
        return _faded(self._filtered.covariance - C.T / (values + ratio**2) @ C, self.fade(days))

    @cached_property
    def _filtered(self) -> _Filtered:
        # Rounding depends on the number of threads, and seeded draws must not.
        with threadpool_limits(1, "blas"):
            return self._filter()

    def _filter(self) -> _Filtered:
        quotes = np.array([1 / self.noise, *np.empty((2, len(self.date))), self.calendar])
        dates, means = np.empty((len(self.dates), 8)), np.empty((2, len(self.dates), self.size))
        blocks, used, covariance = list[np.ndarray](), 0, np.eye(self.size)
        loadings = self._loadings(self.places, self._slot, self.date)
        for t, fade in enumerate(self._fades()):
            rows = slice(self.ends[t], self.ends[t + 1])
            noise, (z, s) = self.noise[rows], self.places[rows].T
            weight, length = special.softmax(-(z**2) / 2 - s**2), np.linalg.norm(1 / noise)
            quotes[1:3, rows] = weight, 1 / (noise * length)
            means[:, t] = [weight, quotes[2, rows] ** 2] @ loadings[rows]
            before = covariance = _faded(covariance, fade)
            whitened = (loadings[rows] - means[1, t]) / noise[:, None]
            U, roots, _ = np.linalg.svd(whitened @ np.linalg.cholesky(covariance), False)
            rank = int(np.sum(roots**2 > _LEAST_EIGENVALUE))
            U, values = U[:, :rank].T, roots[:rank] ** 2
            A = U @ whitened
            C = A @ covariance
            covariance = covariance - C.T / (values + _NOISE**2) @ C
            padding = np.zeros((rank, -len(noise) % SLOT))
            parts = fade, values, np.zeros(-rank % SLOT), np.hstack([U, padding, A, C]).ravel()
            scale = self.vol[t] / USUAL_VOL
            in_level = weight * np.minimum(noise, _MOST_IN_LEVEL * scale)
            level = in_level @ in_level, (_IN_LEVEL * min(scale, 1)) ** 2
            sizes = rows.start, len(noise), rank, used // SLOT, self.size // SLOT
            dates[t] = *sizes, *level, np.log(noise).sum() + log(length)
            blocks += parts
            used += sum(map(len, parts))
        return _Filtered(Tables(quotes, dates, np.concatenate(blocks)), means, before)

    def _fades(self) -> Iterator[np.ndarray]:
        """Before each date. A slot that passes to a new expiry starts afresh."""
        gaps = np.diff(self.clock[self.dates], prepend=-np.inf)
        for days, chains in zip(gaps, self._chains.groupby("date").indices.values(), strict=True):
            fade, slots = self.fade(days), self._slots[chains[self._is_new[chains]]]
            fade[SHAPES + 2 * slots] = fade[SHAPES + 2 * slots + 1] = 0
            yield fade


def _padded(count: int) -> int:
    return int(count + -count % SLOT)


def _faded(covariance: np.ndarray, fade: np.ndarray) -> np.ndarray:
    """A state's covariance after it fades so far, and takes the shocks that keep it stationary."""
    return covariance * np.outer(fade, fade) + np.diag(1 - fade**2)


def places_of(options: pd.DataFrame, vol: np.ndarray) -> np.ndarray:
    """In columns: the standardised moneyness, and the log of the maturity over 30 days."""
    forward, strike, maturity, _ = option_terms(options)
    z = np.log(strike / forward) / (vol * np.sqrt(maturity))
    return np.c_[_FURTHEST * np.tanh(z / _FURTHEST), np.log(maturity * 365 / 30)]


def _matern(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The field's correlation between places, which is Matern's of the order 3/2."""
    distance = np.sqrt(3) * cdist(first / _LENGTHS, second / _LENGTHS)
    return (1 + distance) * np.exp(-distance)


@cache
def _basis() -> tuple[np.ndarray, np.ndarray]:
    """A grid of places, and the weights of its correlations in each of the leading shapes.

    Those are the field's eigenfunctions by Nystrom's method, where options are usually quoted.
    """
    grid = np.array(list(product(np.linspace(-3, 3, 11), np.linspace(-3.5, 5, 14))))
    root = np.exp(-np.sum(((grid - [0, 0.75]) / [1.5, 2]) ** 2, axis=1) / 4)
    with threadpool_limits(1, "blas"):
        values, vectors = np.linalg.eigh(root[:, None] * _matern(grid, grid) * root)
    return grid, (root[:, None] * vectors / np.sqrt(values))[:, -SHAPES:]


def _shapes(places: np.ndarray) -> np.ndarray:
    grid, weights = _basis()
    parts = np.array_split(places, len(places) // 10_000 + 1)
    return np.vstack([_matern(part, grid) @ weights for part in parts])


def _half_spreads(quotes: pd.DataFrame, date: np.ndarray, z: np.ndarray) -> np.ndarray:
    """As volatilities. A quote without a spread takes its date's widest, or else none."""
    forward, _, maturity, discount = option_terms(quotes)
    # Fatter than Black's, as a smile makes it in the wings.
    vega = discount * forward * np.sqrt(maturity / (2 * np.pi)) * (1 + z**2 / 6) ** -3
    half = (quotes["ask"] - quotes["bid"]) / (2 * vega)
    half = half.where(half >= 0)
    return half.fillna(half.groupby(date).transform("max")).fillna(0).to_numpy()


def calendar_of(options: pd.DataFrame, vol: np.ndarray) -> np.ndarray:
    """How far an implied volatility would rise if variance accrued on weekdays alone."""
    date, expiry = (options[name].to_numpy("datetime64[D]") for name in ("date", "expiry"))
    day = np.timedelta64(1, "D")
    weekdays, days = np.busday_count(date + day, expiry + day), (expiry - date) / day
    return vol * np.log(np.maximum(weekdays, 0.5) / np.maximum(days * 5 / 7, 0.5)) / 2


def _slots(chains: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """For the quotes of each date and expiry: their place in a state, and whether it starts anew.

    A chain follows the last one of its expiry. Failing that it follows one of about its maturity
    that no other does, as suits quotes at constant tenors. A new one takes over an expired slot.
    """
    expiry, maturity = chains["expiry"].to_numpy(), chains["maturity"].to_numpy()
    slots, is_new = np.zeros(len(chains), int), np.zeros(len(chains), bool)
    holders: dict[int, int] = {}  # each slot's last chain
    for date, today in chains.groupby("date").indices.items():
        by_expiry = {expiry[chain]: slot for slot, chain in holders.items()}
        found = {x: by_expiry[expiry[x]] for x in today if expiry[x] in by_expiry}
        left = {slot: maturity[x] for slot, x in holders.items() if slot not in found.values()}
        found |= _by_tenor({x: maturity[x] for x in today if x not in found}, left)
        expired = [x for x in left if x not in found.values() and expiry[holders[x]] <= date]
        for chain in today:
            if chain not in found:
                found[chain], is_new[chain] = expired.pop(0) if expired else len(holders), True
            slots[chain], holders[found[chain]] = found[chain], chain
    return slots, is_new


def _by_tenor(chains: dict[int, float], slots: dict[int, float]) -> dict[int, int]:
    """Pair chains with slots of about their maturity, the nearest first."""
    pairs = product(chains, slots)
    distances = {(chain, slot): abs(log(chains[chain] / slots[slot])) for chain, slot in pairs}
    found: dict[int, int] = {}
    for (chain, slot), distance in sorted(distances.items(), key=lambda item: item[1]):
        if distance < _SAME_TENOR and chain not in found and slot not in found.values():
            found[chain] = slot
    return found
