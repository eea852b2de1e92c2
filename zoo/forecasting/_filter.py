"""Following the variance past the end of a fit, by a particle filter for each draw."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from zoo import pricing
from zoo.backend import interpreted
from zoo.data import (
    PRICES_FOR_SPLITS,
    SAME_DAY,
    DataError,
    MarketData,
    joined,
    large_moves,
    quotes_ahead,
    require_market,
    steps_after,
    whole,
)
from zoo.equations import even_ranks
from zoo.equations.observations import (
    ErrorModel,
    ObservedSeries,
    informative,
    option_terms,
    series_in,
)
from zoo.forecasting._particles import (
    PROPOSAL_DF,
    LogLikelihood,
    Moved,
    Proposal,
    find_peak,
    log_t,
)
from zoo.forecasting._tables import Grid, Tables
from zoo.results import Draw, Fit, Future, draw_function, implied_vols, model_prices, one_by_one

# New data joined to the end of a fit's own.


_LEAST_SPLIT = 0.15  # in logs. One of 5 for 4 is 0.22
_MAX_GAP = 3  # times the longest other step


def continuation(fit: Fit, new_data: MarketData) -> tuple[MarketData, np.ndarray]:
    """The fit's data followed by what is later in `new_data`, and the years in each step.

    Quotes that have not been through `select` are selected as the fit's were.
    """
    require_market(new_data, "new_data")
    old, end = fit.data, fit.data.prices.index[-1]
    require_same_prices(old, new_data, "new_data has other prices than the fit")
    if new_data.prices.index[-1] <= end:
        raise DataError(f"new_data has no date after the fit's last, {end:%Y-%m-%d}")

    for choices in () if new_data.selections else old.selections:
        new_data = new_data.select(**choices | {"every": None})

    def series(name: str) -> pd.Series:
        first, second = getattr(old, name), getattr(new_data, name)
        parts = [first[first.index <= end], second[second.index > end]]
        return pd.concat([part for part in parts if len(part)] or [first])

    later, others = (x[x["date"] > end] for x in (new_data.quotes, new_data.unselected))
    if old.quotes.empty:  # what the fit has not seen, it has no parameters for
        later, others = later[:0], joined(later, others)
    observed: dict[str, Any] = {each.name: series(each.name) for each in series_in(old)}
    data = replace(
        old,
        prices=series("prices"),
        quotes=joined(old.quotes, later),
        dividends=series("dividends"),
        rates=new_data.rates if len(new_data.rates) else old.rates,
        unselected=joined(old.unselected, others),
        **observed,
    )
    _refuse_splits(data.prices, new_data.prices, end)
    fitted = len(old.prices) - 1
    steps = np.diff(data.prices.index) / np.timedelta64(1, "D")
    if (
        end not in new_data.prices.index
        and steps[fitted] > _MAX_GAP * np.delete(steps, fitted).max()
    ):
        raise DataError(
            f"new_data starts {steps[fitted]:.0f} days after the fit ends on {end:%Y-%m-%d}. "
            "Include the prices in between, so that the variance can be followed."
        )
    given = fit.description["dt"]
    return data, np.r_[fit.steps, steps_after(old.prices.index, new_data.prices.index, given)]


def _refuse_splits(prices: pd.Series, new: pd.Series, end: pd.Timestamp) -> None:
    """Among the steps after the fit's `end` that no reading of the prices could check."""
    large = large_moves(prices, _LEAST_SPLIT)[0].index
    checked = new.index[1:] if len(new) >= PRICES_FOR_SPLITS else new.index[:0]
    for date in large[large > end].difference(checked):
        raise DataError(
            f"The price goes from {prices.shift()[date]:.7g} to {prices[date]:.7g} on "
            f"{date:%Y-%m-%d}, which looks like a split or another unit. Read the old and the new "
            "prices together with splits='adjust', and fit again. If the move is real, read them "
            f"with splits='keep', and let new_data start {PRICES_FOR_SPLITS} dates before it."
        )


def require_same_prices(first: MarketData, second: MarketData, names: str) -> None:
    shared = first.prices.index.intersection(second.prices.index)
    if not np.allclose(first.prices[shared], second.prices[shared], rtol=1e-3):
        raise DataError(f"{names} on the dates that they share")


# The error of a forward that comes from an earlier date's basis.
#
# Each log forward is off by its `forward_sd` times one shock, which the date's expiries share. The
# shock is Student-t with a variance of 1. It leaves the implied volatilities as they are.


_SCALE = np.sqrt((PROPOSAL_DF - 2) / PROPOSAL_DF)
_COARSE = np.linspace(-4, 4, 17)  # in the shock's asinh, which draws its tails in
_FROM_THE_LAW = 0.25  # the share of proposals that do not look at the quotes


def has_forward_error(quotes: pd.DataFrame) -> bool:
    return "forward_sd" in quotes and bool(quotes["forward_sd"].any())


def spread_shocks(count: int) -> np.ndarray:
    """Shocks at evenly spaced ranks, in an order that is random but fixed."""
    return _SCALE * special.stdtrit(PROPOSAL_DF, even_ranks(count))


def after_shocks(quotes: pd.DataFrame, prices: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Prices, with the quotes on their last axis, once their forwards have had these shocks."""
    forward, strike, maturity, discount = option_terms(quotes)
    vol, call = np.nan_to_num(implied_vols(quotes, prices)), (quotes["type"] == "call").to_numpy()
    moved = forward * np.exp(quotes["forward_sd"].to_numpy() * shocks[..., None])
    before, after = (
        pricing.black(x, strike, maturity, vol, discount, call) for x in (forward, moved)
    )
    return prices + (after - before)


def propose_shocks(
    likelihood: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For importance sampling: each draw's likeliest shock, one for each particle, and its weight.

    The `likelihood` and the weights are in logs. Arrays have the axes (draw, particle).
    """

    def prior(x: np.ndarray) -> np.ndarray:
        return log_t(np.sinh(x), np.zeros(1), _SCALE) + np.log(np.cosh(x))

    peak, width = find_peak(
        lambda x: likelihood(np.sinh(x)) + prior(x), _COARSE, np.ones((shape[0], 1))
    )
    t, is_blind = rng.standard_t(PROPOSAL_DF, shape), rng.random(shape) < _FROM_THE_LAW
    x = np.where(is_blind, np.arcsinh(_SCALE * t), peak + width * t)
    parts = prior(x) + np.log(_FROM_THE_LAW), log_t(x, peak, width) + np.log1p(-_FROM_THE_LAW)
    # Beyond this the law has no mass to speak of, and a forward could overflow.
    return np.sinh(peak), np.sinh(x.clip(-5, 5)), prior(x) - np.logaddexp(*parts)


# Following the variance past the end of a fit, by a particle filter for each draw.


type Prices = Callable[[np.ndarray], np.ndarray]
"""From variances to the model's centres of one date's quotes."""

PER_DRAW = 10
"""Predictions from each draw of the parameters."""

_MOST_VALUES = 1_000_000  # for the draws, particles and quotes of one date


@dataclass(frozen=True)
class Day:
    """One new date, as equally weighted particles. Arrays start with an axis of draws."""

    rows: np.ndarray
    """The date's quotes."""
    centre: np.ndarray
    """`PER_DRAW` of their model prices, given the returns to this date and the quotes before it."""
    last: np.ndarray
    """The error model's state for each of those."""
    v: np.ndarray
    """The variance or its factors, given this date's quotes too."""
    return_score: np.ndarray
    """The log predictive density of the date's return, or 0 if that is missing."""
    joint_score: np.ndarray
    """That of its return and all its other data together, or NaN if it has no others. It is on
    the date's own forwards, unless the filter was run `with_scores`."""
    state: np.ndarray
    """The error model's after this date, for each particle."""


class _LaterSeries:
    """An observed series on all the dates, with its level as a spline over the `grid`."""

    def __init__(self, kind: type[ObservedSeries], fit: Fit, data: MarketData, grid: Grid) -> None:
        self.values = kind.values(data).reindex(data.prices.index).to_numpy()
        self._scale, self._grid = kind.error_scale.name, grid
        log_level = kind.log_level(fit.dynamics, fit.data, len(grid.variances))
        self._log_level = draw_function(fit, lambda v, p: [log_level(v, p)])
        inputs = level, scale, value = pt.dmatrix(), pt.dvector(), pt.dscalar()
        self._logp = interpreted(inputs, [pm.logp(kind.distribution(level, scale[:, None]), value)])

    def log_likelihood(self, p: Draw) -> Callable[[int, np.ndarray], np.ndarray]:
        """At these draws, as a function of a date's position and the particles' variances."""
        levels = [self._log_level({**x, "v": self._grid.variances})[0] for x in one_by_one(p)]
        curves = self._grid.curves(np.array(levels)[:, :, None])
        return lambda t, v: self._logp(curves(v)[:, :, 0], p[self._scale], self.values[t])[0]


class Filter:
    """Parameters stay at their posterior draws: new data move only the variance.

    Prices are splines on a grid of variances that the fit alone decides.

    A date is predicted and scored on the quotes `ahead`, whose `forwards` the caller chooses. It
    then moves the variance on its own forwards, which are known by then.

    With `first` it runs `within` the fit's own dates instead.
    """

    def __init__(
        self,
        fit: Fit,
        new_data: MarketData,
        forwards: str = SAME_DAY,
        particles: int = 256,
        first: int | None = None,
        future: Future = None,
    ) -> None:
        self.data, self.dt = (fit.data, fit.steps) if first else continuation(fit, new_data)
        self.fit = fit = fit.continued(self.data.prices.index, future)
        self._particles = particles
        quotes = self.data.quotes
        self.errors = self.ahead = fit.error_model.continued(self.data, self.dt)
        if (known := quotes_ahead(self.data, forwards)) is not quotes:
            self.ahead = self.errors.on_quotes(known)
        self.date = self.data.prices.index.get_indexer(quotes["date"])
        self.first = first or len(fit.data.prices)
        self.old = int(np.sum(self.date < self.first))
        self.returns = self.data.returns.where(informative(self.data, causal=True)).to_numpy()

        self._grid = Grid.around(fit.medians()["v"])
        self._proposal = Proposal(fit, self._grid)
        kinds = dict.fromkeys([self.errors, self.ahead] * (len(quotes) > self.old))
        self._tables = {each: Tables(fit, self._grid, each.quotes[self.old :]) for each in kinds}
        self._series = [_LaterSeries(x, fit, self.data, self._grid) for x in series_in(fit.data)]
        self._written = {x: fit.dated.log_likelihood(x) for x in fit.dated.observations}

    @classmethod
    def for_quotes(
        cls, fit: Fit, new_data: MarketData, forwards: str = SAME_DAY, future: Future = None
    ) -> "Filter":
        """The same for work that needs quotes. They pin the variance, so few particles will do."""
        if fit.data.quotes.empty:
            raise ValueError("This needs a fit to quotes: one without them has no pricing errors")
        return cls(fit, new_data, forwards, particles=64, future=future)

    @classmethod
    def within(cls, fit: Fit, first: int, forwards: str = SAME_DAY) -> "Filter":
        """Through the fit's own dates from this position on, as if they were new."""
        return cls(fit, fit.data, forwards, particles=64, first=first)

    def batches(self, count: int) -> list[Draw]:
        """So many of the fit's draws, in groups that `run` can take at once."""
        draws = self.fit.draws(whole("draws", count, 1))
        busiest = int(np.bincount(self.date[: len(self.fit.data.quotes)], minlength=1).max())
        size = max(_MOST_VALUES // (self._particles * max(busiest, 4)), 1)
        starts = range(0, len(draws["v"]), size)
        return [{name: x[start : start + size] for name, x in draws.items()} for start in starts]

    def first_state(self, p: Draw) -> np.ndarray:
        """For each draw, the error model's before the first new date."""
        if self.data.quotes.empty:
            return np.zeros((len(p["v"]), 0))
        return self.errors.state_after(self.old, partial(model_prices, self.fit, draws=p), p)

    def run(self, p: Draw, rng: np.random.Generator, with_scores: bool = False) -> Iterator[Day]:
        """Each new date in turn, from some draws of the path and the parameters."""
        tables = {each: table.at(p) for each, table in self._tables.items()}
        series = {each: each.log_likelihood(p) for each in self._series}
        state = self.first_state(p)[:, None].repeat(self._particles, axis=1)
        v = p["v"][:, self.first - 1, None].repeat(self._particles, axis=1)
        for t in range(self.first, len(self.data.prices)):
            today = self.fit.dated.on_date(p, t)
            rows, move = np.flatnonzero(self.date == t), partial(self._move, t, v, today, rng)
            curves = {each: table(rows - self.old) for each, table in tables.items() if len(rows)}
            last, ahead = state, move()
            centre = np.zeros((len(v), PER_DRAW, 0))
            if curves:
                centre = curves[self.ahead](ahead.v[:, :PER_DRAW])
            moved, joint = ahead, np.full(len(v), np.nan)
            seen: list[LogLikelihood] = [
                partial(series[each], t) for each in series if each.values[t] > 0
            ]
            seen += self._written_likelihoods(t, today, v)
            if curves or seen:
                likelihood = partial(self._log_likelihood, rows, last, p, seen)
                moved = scored = move(partial(likelihood, self.errors, curves.get(self.errors)))
                if with_scores and curves and self.ahead is not self.errors:
                    known = partial(likelihood, self.ahead), rows, curves[self.ahead]
                    # The likeliest shock depends on the variance, so the second round knows it.
                    scored = ahead
                    for _ in range(1 + has_forward_error(self.ahead.quotes.iloc[rows])):
                        scored = move(self._over_forwards(*known, scored.v, rng))
                joint = scored.score
                self._check_range(t, moved.v)
            v = moved.v
            state = np.take_along_axis(state, moved.parents[:, :, None], axis=1)
            if state.size and curves:
                state = self.errors.update(rows, curves[self.errors](v), state, p)
            followed = np.take_along_axis(last, ahead.parents[:, :PER_DRAW, None], axis=1)
            yield Day(rows, centre, followed, v, ahead.score, joint, state)

    def _written_likelihoods(self, t: int, p: Draw, before: np.ndarray) -> list[LogLikelihood]:
        """Those of a user's own observations that have a value on the date of these draws."""
        total, needed = self.fit.dynamics.total, self.fit.dated.needed_by

        def at(likelihood: Callable[..., np.ndarray], v: np.ndarray) -> np.ndarray:
            last = before if v.shape == before.shape else before.mean(axis=1, keepdims=True)
            return likelihood(p, total(v), total(last))

        seen: list[LogLikelihood] = []
        for name, likelihood in self._written.items():
            if not any(np.isnan(p[x]).any() for x in needed(name)):
                if not np.isfinite(at(likelihood, before)).any():
                    date = self.data.prices.index[t]
                    raise DataError(f"The model gives the {name} of {date:%Y-%m-%d} no probability")
                seen.append(partial(at, likelihood))
        return seen

    def _over_forwards(
        self,
        likelihood: Callable[[Prices, np.ndarray], np.ndarray],
        rows: np.ndarray,
        prices: Prices,
        likely: np.ndarray,
        rng: np.random.Generator,
    ) -> LogLikelihood:
        """The likelihood with the forwards' error integrated out, by one shock for each particle.

        The shocks are proposed at the mean of the `likely` variances.
        """
        quotes = self.ahead.quotes.iloc[rows]
        if not has_forward_error(quotes):
            return partial(likelihood, prices)

        def at_the_mean(shocks: np.ndarray) -> np.ndarray:
            mean = likely.mean(axis=1, keepdims=True)
            moved = after_shocks(quotes, prices(mean), shocks)
            return likelihood(lambda _: moved, mean.repeat(shocks.shape[1], axis=1))

        peak, shocks, weights = propose_shocks(at_the_mean, likely.shape[:2], rng)

        def integrated(v: np.ndarray) -> np.ndarray:
            own, weight = (shocks, weights) if v.shape == likely.shape else (peak, 0.0)
            return likelihood(lambda x: after_shocks(quotes, prices(x), own), v) + weight

        return integrated

    def _check_range(self, t: int, v: np.ndarray) -> None:
        top = self._grid.top
        if np.median(self.fit.dynamics.total(v)) > top:
            raise DataError(
                f"On {self.data.prices.index[t]:%Y-%m-%d} the variance passes {top:.3g}, too far "
                "above any in the fit for the filter to follow. Check that date's data. Then end "
                "new_data before it, or fit again with it."
            )

    def _move(
        self,
        t: int,
        v: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
        likelihood: LogLikelihood | None = None,
    ) -> Moved:
        known = np.isfinite(self.returns[t - 1])
        step = np.array([self.returns[t - 1] if known else 0.0, known, self.dt[t - 1]])
        moved = self._proposal(v, step, p, rng, likelihood)
        if not np.isfinite(moved.score).all():
            date = self.data.prices.index[t]
            raise DataError(f"The model gives the data of {date:%Y-%m-%d} no probability")
        return moved

    def _log_likelihood(
        self,
        rows: np.ndarray,
        last: np.ndarray,
        p: Draw,
        series: Sequence[LogLikelihood],
        errors: ErrorModel,
        prices: Prices | None,
        v: np.ndarray,
    ) -> np.ndarray:
        """The log likelihood of a date's quotes and series, for each particle or on average."""
        total = np.zeros(v.shape[:2])
        if prices:
            last = last if v.shape[1] == last.shape[1] else last.mean(axis=1, keepdims=True)
            total += errors.logp(rows, prices(v), last, p)
        return sum((each(v) for each in series), total)
