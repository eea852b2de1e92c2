"""Following the variance past the end of a fit, by a particle filter for each draw."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import interpolate, special

from zoo.backend import Tensor
from zoo.data import SAME_DAY, DataError, MarketData, quotes_ahead
from zoo.equations import Values
from zoo.equations.factors import fixed_contracts
from zoo.equations.observations import VIX_HORIZON, informative, log_vix, vix_law
from zoo.forecasting._continuation import continuation
from zoo.forecasting._errors import QuoteErrors
from zoo.inference import Draw, Fit, draw_function, price_function

PARTICLES = 256
_NODES, _CELLS, _DF = 48, 1024, 4


@dataclass(frozen=True)
class Day:
    """One new date, as equally weighted particles."""

    position: int
    rows: np.ndarray
    """The date's quotes."""
    centre: np.ndarray
    """Their model prices, given the returns to this date and the quotes before it."""
    last: np.ndarray
    """The standardised errors that they follow."""
    v: np.ndarray
    """The variance, given this date's quotes too."""
    return_score: float
    """The log predictive density of the date's return, or 0 if that is missing."""
    joint_score: float
    """That of its return, quotes and VIX together, or NaN if it has neither of the last."""


class Filter:
    """Parameters stay at their posterior draws: new data move only the variance.

    Prices are splines in ``x = log(v + c)`` on nodes that the fit alone decides.

    A date is predicted and scored on the quotes `ahead`, whose `forwards` the caller chooses. It
    then moves the variance on its own forwards, which are known by then.
    """

    def __init__(self, fit: Fit, new_data: MarketData, forwards: str = SAME_DAY) -> None:
        self.fit, (self.data, self.dt) = fit, continuation(fit, new_data)
        quotes = self.data.quotes
        self.errors = self.ahead = QuoteErrors(fit, self.data, self.dt)
        if (known := quotes_ahead(self.data, forwards)) is not quotes:
            self.ahead = QuoteErrors(fit, self.data, self.dt, known)
        self.date = self.data.prices.index.get_indexer(quotes["date"])
        self.first, self.old = len(fit.data.prices), len(fit.data.quotes)
        self.returns = self.data.returns.where(informative(self.data, causal=True)).to_numpy()
        self.vix = self.data.vix.reindex(self.data.prices.index).to_numpy()

        path = fit.medians()["v"]
        self.shift = np.median(path) / 10
        self.x = np.linspace(np.log(1.05 * self.shift), np.log(30 * path.max()), _NODES)
        self.nodes, node = np.exp(self.x) - self.shift, np.arange(_NODES)
        if len(quotes) > self.old:
            at_nodes = node.repeat(len(quotes) - self.old)
            self._prices = {
                each: price_function(fit, pd.concat([each.quotes[self.old :]] * _NODES), at_nodes)
                for each in {self.errors, self.ahead}
            }
            self._fitted = price_function(fit, fit.data.quotes, self.date[: self.old])
        if len(fit.data.vix):
            horizon = np.full(_NODES, VIX_HORIZON)
            contracts = fixed_contracts(fit.law, fit.data, 0 * horizon, horizon, node)
            self._log_vix = draw_function(fit, lambda v, p: [log_vix(fit.law, v, contracts, p)])
            level, quoted = pt.dvector(), pt.dscalar()
            self._vix_logp = draw_function(
                fit, lambda _, p, *__: [pm.logp(vix_law(level, p), quoted)], level, quoted
            )
        self._step = draw_function(fit, self._step_graph, pt.dvector())
        if fit.law.moves:
            self._guide = draw_function(fit, self._guide_graph, pt.dvector())

    @classmethod
    def for_quotes(cls, fit: Fit, new_data: MarketData, forwards: str = SAME_DAY) -> "Filter":
        """The same, for work that needs a fit to quotes."""
        if fit.data.quotes.empty:
            raise ValueError("This needs a fit to quotes: one without them has no pricing errors")
        return cls(fit, new_data, forwards)

    def _guide_graph(self, v: Tensor, p: Values, step: Tensor) -> list[Tensor]:
        return list(self.fit.transition.log_step_given_return(v, step[0], step[1], step[2], p))

    def _step_graph(self, pairs: Tensor, p: Values, step: Tensor) -> list[Tensor]:
        """The log density of each step, in a path that alternates between starts and ends."""
        transition, dt = self.fit.transition, step[2] + pt.zeros_like(pairs[1:])
        law = transition.returns(pairs, dt, p, slice(None, None, 2))
        of_return = pm.logp(law, step[0] + pt.zeros_like(pairs[::2]))
        own = transition.step_logp(pairs, dt, p)[::2] if self.fit.law.moves else 0.0
        return [own + pt.switch(step[1], of_return, 0.0)]

    def run(self, p: Draw, rng: np.random.Generator) -> Iterator[Day]:
        """Each new date in turn, from one draw of the path and the parameters."""
        on_nodes = {**p, "v": self.nodes}
        tables = {each: self._table(each, on_nodes) for each in {self.errors, self.ahead}}
        vix = self._log_vix(on_nodes)[0] if len(self.fit.data.vix) else 0 * self.x
        # For each quote that a later one follows: its error in each particle.
        memory: dict[int, np.ndarray] = {}
        followed = set(self.errors.previous[self.old :][self.errors.gap[self.old :] > 0])
        if followed:
            known = self.errors.standardised(np.arange(self.old), self._fitted(p), p)[0]
            memory = {i: np.full(PARTICLES, known[i]) for i in followed if i < self.old}

        v, zero = np.full(PARTICLES, p["v"][-1]), np.zeros(PARTICLES)
        for t in range(self.first, len(self.data.prices)):
            rows = np.flatnonzero(self.date == t)
            if not (len(rows) or self.vix[t] > 0):
                v, chosen, score = self._advance(t, v, p, rng)
                memory = {i: errors[chosen] for i, errors in memory.items()}
                none = np.empty((PARTICLES, 0))
                yield Day(t, rows, none, none, v, score, np.nan)
                continue
            curves = {
                each: interpolate.CubicSpline(self.x, np.c_[table[:, rows - self.old], vix])
                for each, table in tables.items()
            }
            last = np.reshape(
                [memory.pop(i, zero) for i in self.errors.previous[rows]], (-1, PARTICLES)
            ).T
            ahead, parents, score = self._advance(t, v, p, rng)
            centre = curves[self.ahead](self._x(ahead))[:, :-1]
            before, curve = v, curves[self.errors]
            evidence = partial(self._evidence, t, rows, last, p)
            v, chosen, joint = self._advance(t, v, p, rng, partial(evidence, self.errors, curve))
            if self.ahead is not self.errors:
                scored = partial(evidence, self.ahead, curves[self.ahead])
                joint = self._advance(t, before, p, rng, scored)[2]
            memory = {i: errors[chosen] for i, errors in memory.items()}
            if followed:
                errors = self.errors.standardised(rows, curve(self._x(v))[:, :-1], p)
                memory |= {i: errors[:, j] for j, i in enumerate(rows.tolist()) if i in followed}
            yield Day(t, rows, centre, last[parents], v, score, joint)

    def _table(self, errors: QuoteErrors, on_nodes: Draw) -> np.ndarray:
        """The new quotes' prices, as (node, quote)."""
        if len(self.date) == self.old:
            return np.empty((_NODES, 0))
        table = self._prices[errors](on_nodes).reshape(_NODES, -1)
        if not np.isfinite(table).all():
            raise ValueError("The model cannot price some of the new quotes at a posterior draw")
        return table

    def _x(self, v: np.ndarray) -> np.ndarray:
        return np.minimum(np.log(v + self.shift), self.x[-1])

    def _evidence(
        self,
        t: int,
        rows: np.ndarray,
        last: np.ndarray,
        p: Draw,
        errors: QuoteErrors,
        curve: Callable[..., np.ndarray],
        v: np.ndarray,
    ) -> np.ndarray:
        """The log likelihood of a date's quotes and VIX, for each particle or else on average."""
        values = curve(self._x(v))
        total, last = np.zeros(len(v)), last if len(v) == len(last) else last.mean(axis=0)
        if len(rows):
            total += errors.logp(rows, values[:, :-1], last, p)
        if self.vix[t] > 0:
            total += self._vix_logp(p, values[:, -1], self.vix[t])[0]
        return total

    def _advance(
        self,
        t: int,
        v: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
        evidence: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Particles for date t given its return and any evidence, their parents, and the score.

        Proposals are Student-t around the step. Quotes can be far sharper than that, or lie far
        out, so half of them then come from the step times the evidence, tabulated in cells.
        """
        known = np.isfinite(self.returns[t - 1])
        step = np.array([self.returns[t - 1] if known else 0.0, known, self.dt[t - 1]])
        if not self.fit.law.moves:
            score = self._step({**p, "v": v[:2]}, step)[0] + (evidence(v)[0] if evidence else 0)
            return v, np.arange(PARTICLES), score.item()
        mean, variance = self._guide({**p, "v": v}, step)
        sd = np.sqrt(variance)
        h = mean + sd * rng.standard_t(_DF, PARTICLES)
        if evidence:
            edges = np.linspace(np.log(self.shift / 1000), np.log(self.nodes[-1]), _CELLS + 1)
            middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
            spread = np.sqrt(variance.mean() + mean.var() + width**2)
            shape = evidence(np.exp(middles)) + _log_t(middles, mean.mean(), spread)
            cells = special.softmax(shape / 2)
            h[::2] = rng.choice(edges[:-1], PARTICLES // 2, p=cells) + width * rng.random(
                PARTICLES // 2
            )
        h = np.clip(h, -700, 700)
        proposal = _log_t(h, mean, sd)
        if evidence:
            inside = np.pad(cells, 1)[np.searchsorted(edges, h)] / width
            proposal = np.log((np.exp(proposal) + inside) / 2) - evidence(np.exp(h))
        weight = self._step({**p, "v": np.c_[v, np.exp(h)].ravel()}, step)[0] + h - proposal
        weight = np.where(np.isfinite(weight), weight, -np.inf)
        if not np.isfinite(weight.max()):
            date = self.data.prices.index[t]
            raise DataError(f"The model gives the data of {date:%Y-%m-%d} no probability")
        marks = (np.arange(PARTICLES) + rng.random()) / PARTICLES
        total = np.exp(weight - weight.max()).cumsum()
        chosen = np.searchsorted(total, marks * total[-1]).clip(max=PARTICLES - 1)
        chosen = rng.permutation(chosen)
        return np.exp(h[chosen]), chosen, weight.max() + np.log(total[-1] / PARTICLES)


def _log_t(x: np.ndarray, mean: np.ndarray | float, sd: np.ndarray) -> np.ndarray:
    """The log density of the proposals, whose constant is 3/8 for four degrees of freedom."""
    return np.log(3 / 8 / sd) - (_DF + 1) / 2 * np.log1p(((x - mean) / sd) ** 2 / _DF)
