"""Pricing errors that are smooth over strikes and maturities, persist, and have fat tails.

`kernels.surface.one_date` has their distribution. They are measured in each quote's own vega.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from math import exp, log
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special
from scipy.spatial import KDTree

from custom_ops import SurfaceDistances, SurfaceErrors, SurfaceShocks
from custom_ops.kernels.surface import (
    SHAPES,
    SPREAD,
    ahead,
    distances,
    errors_from,
    final_state,
    follow,
    least_shocks,
    unsettled,
)
from zoo import pricing
from zoo.backend import Tensor, interpreted
from zoo.data import DataError, MarketData
from zoo.equations._checks import Check, Draw, Findings, Posterior, even_ranks, judged
from zoo.equations._priors import POSITIVE, REAL, Parameter, Prior, Values
from zoo.equations.observations._errors import BAD_QUOTES, ErrorModel, Errors, Pricer, Rows
from zoo.equations.observations._measurement import ErrorDistribution
from zoo.equations.observations._observation import (
    black_prices,
    implied_vols,
    option_terms,
    vega_tangent,
    vol_with_vega_errors,
    with_vega_errors,
)
from zoo.equations.observations._surface_layout import (
    History,
    SurfaceLayout,
    history_of,
    owners_of_shocks,
    shapes_of,
    surface_layout,
    trading_days,
)


def _positive(name: str, meaning: str, median: float, spread: float) -> Parameter:
    prior = Prior("LogNormal", mu=round(log(median), 1), sigma=spread)
    return Parameter(name, meaning, POSITIVE, prior)


SPREAD_SHARE = _positive("error_spread", "noise, as a share of half the spread", 0.4, 0.7)
SURFACE_SIZES = (
    _positive("error_df", "pricing errors' degrees of freedom", 8, 0.6),
    _positive("error_days", "half life of the errors that expiries share", 10, 0.3),
    _positive("error_expiry_days", "half life of an expiry's own errors", 5, 0.3),
    # This one can stand in for the variance itself, so its prior is the tightest.
    _positive("error_level", "shared error in the level, in volatility", 0.003, 0.15),
    _positive("error_term", "shared error in the slope over maturities", 0.005, 0.5),
    _positive("error_skew", "shared error in the skew", 0.005, 0.5),
    _positive("error_curve", "shared error in the curvature", 0.002, 0.5),
    _positive("error_expiry", "an expiry's own error in the level", 0.003, 0.5),
    _positive("error_expiry_skew", "an expiry's own error in the skew", 0.002, 0.5),
    _positive("error_scale", "noise in a quote, in volatility", 0.002, 1.0),
    SPREAD_SHARE,
)
_WEEKEND = Parameter(
    "error_weekend",
    "how far options count weekdays alone, from 0 to 1",
    REAL,
    Prior("Normal", mu=0.3, sigma=0.3),
)
SURFACE_PARAMETERS = (*SURFACE_SIZES, _WEEKEND)
_IN_THE_KERNEL_S_ORDER = (
    "error_skew",
    "error_curve",
    "error_level",
    "error_term",
    "error_expiry",
    "error_expiry_skew",
    "error_days",
    "error_expiry_days",
    "error_scale",
    "error_spread",
    "error_weekend",
)


def surface_values(p: Mapping[str, Any]) -> list[Any]:
    """The kernels' parameters. Quotes without spreads have no `error_spread`."""
    known = {SPREAD_SHARE.name: 0 * p["error_scale"], **p}
    return [known[name] for name in _IN_THE_KERNEL_S_ORDER]


def surface_medians() -> dict[str, float]:
    """Those of the default priors, for quotes without spreads."""
    records: Any = [each for each in SURFACE_PARAMETERS if each is not SPREAD_SHARE]
    centres = {each: each.prior.arguments["mu"] for each in records}
    return {each.name: exp(x) if each.positive else x for each, x in centres.items()}


_RANKS = 10  # of a price's error, for each draw
_SIZE_MARGIN = 0.4  # in its log
_MIN_DF = 2  # at which a Student-t distribution loses its variance
_SETTLED = 1e-8


class Surface(ErrorModel):
    """Its state is the kernels', followed by the squared distance of the last date's errors."""

    kind, has_long_memory, bends_smiles = "surface", True, True
    scales = tuple(each.name for each in SURFACE_SIZES)

    @classmethod
    def check_options(cls, errors: Errors) -> None:
        if errors.student_t or errors.persistent or errors.covariance != "common":
            raise ValueError(
                "Surface errors are already Student-t, persistent and correlated. Leave out "
                "student_t, persistent and covariance."
            )

    @classmethod
    def parameters(cls, errors: Errors, data: MarketData) -> list[Parameter]:
        return list(SURFACE_PARAMETERS)

    @classmethod
    def is_used(cls, parameter: Parameter, data: MarketData) -> bool:
        if parameter is SPREAD_SHARE:
            return bool((data.quotes["ask"] > data.quotes["bid"]).any())
        return super().is_used(parameter, data)

    @cached_property
    def _history(self) -> History:
        return history_of(self.data, self.dt, self.fitted)

    @cached_property
    def _positions(self) -> np.ndarray:
        """Each quote's, among the dates."""
        return self.data.prices.index.get_indexer(self.quotes["date"])

    @cached_property
    def layout(self) -> SurfaceLayout:
        return surface_layout(self.quotes, self._positions, trading_days(self.dt), self._history)

    @cached_property
    def _date(self) -> np.ndarray:
        return self.layout.date_of_quotes

    def add_data(self) -> None:
        owners = owners_of_shocks(self.layout)
        self.date, self.group = np.unique(self._positions)[owners], np.zeros(len(owners), int)
        self._tables = [pm.Data(f"surface_{name}", x) for name, x in self.layout._asdict().items()]
        self._owners = pm.Data("surface_owners", owners).astype("int64")

    def observe(
        self, quoted: Tensor, contracts: Tensor, price: Tensor, vega: Tensor, p: Values, dim: str
    ) -> Tensor:
        values = pt.stack(surface_values(vars(p)))
        inputs = contracts, price, vega, p.error_df, self._owners, values, *self._tables
        return pm.CustomDist(
            "quotes",
            *inputs,
            dist=_draw,
            logp=_logp,
            class_name="SurfaceErrors",
            observed=quoted,
            dims=dim,
        )

    def shocks(
        self, quoted: Tensor, price: Tensor, vega: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        error = in_vegas(price, vega).standardised(quoted)[0]
        arguments = error, pt.stack(surface_values(vars(p))), *self._tables
        squares = SurfaceDistances()(*arguments)[0]
        counts = _counts(*self._tables[1:])
        weights = pt.sqrt((p.error_df + counts) / (p.error_df + squares))
        return SurfaceShocks()(*arguments), weights[self._owners]

    @cached_property
    def _standardised(self) -> Any:
        centre, vega, price = pt.dtensor3(), pt.dmatrix(), pt.dvector()
        function = interpreted([centre, vega, price], in_vegas(centre, vega).standardised(price))
        vegas, prices = vega_tangent(self.quotes), self.quotes["price"].to_numpy()
        return lambda rows, centres: function(centres, vegas[:, rows], prices[rows])

    @cached_property
    def _date_logp(self) -> Any:
        square, log_size, count, df = pt.dmatrix(), pt.dmatrix(), pt.dscalar(), pt.dvector()
        density = date_logp(square, log_size, count, df[:, None])
        return interpreted([square, log_size, count, df], [density])

    def lasting_scale(self, options: pd.DataFrame, vols: np.ndarray, p: Draw) -> np.ndarray:
        at = self.quotes["date"].unique().searchsorted(options["date"])
        vol, scale, _ = (each[at] for each in self._history)
        shapes, values = shapes_of(options, vol), _values(p)
        loadings = np.c_[shapes, np.ones(len(vol)), shapes[:, 0]]
        smooth = values[:, : loadings.shape[1]] ** 2 @ loadings.T**2
        spread = np.median(self.layout.quotes[:, SPREAD])
        noise = np.hypot(p["error_scale"], p.get("error_spread", 0.0) * spread)
        return scale * np.sqrt(smooth + noise[:, None] ** 2)

    def standardised(self, rows: Rows, centre: np.ndarray, p: Draw) -> np.ndarray:
        """The errors, in vegas."""
        return np.ascontiguousarray(self._standardised(rows, centre)[0])

    def innovations(self, errors: np.ndarray, p: Draw) -> np.ndarray:
        """The noise that is left in all the errors, over its scale, as (draw, quote)."""
        pairs = zip(errors, _values(p), strict=True)
        return np.array([least_shocks(*pair, *self.layout)[: len(self._date)] for pair in pairs])

    def simulated(self, p: Draw, rng: np.random.Generator) -> np.ndarray:
        pairs = zip(p["error_df"], _values(p), strict=True)
        return np.array(
            [errors_from(_shocks(self.layout, df, rng), x, *self.layout) for df, x in pairs]
        )

    def state_after(self, count: int, pricer: Pricer, p: Draw) -> np.ndarray:
        quotes, chains, dates = self.layout
        centre = pricer(self.quotes.iloc[:count]) if count else np.zeros((len(p["v"]), 0))
        errors = self.standardised(slice(count), centre[:, None], p)[:, 0]
        dates = dates[: self._date[count - 1] + 1 if count else 0]
        states = []
        for pair in zip(errors, _values(p), strict=True):
            square = distances(*pair, quotes[:count], chains, dates)[0][-1] if count else 0.0
            states.append(np.r_[final_state(*pair, quotes, chains, dates), square])
        return np.array(states)

    def _follow(
        self, rows: np.ndarray, centre: np.ndarray, states: np.ndarray, p: Draw
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states after the date, and its log density."""
        errors, log_slopes = self._standardised(rows, centre)
        states = np.broadcast_to(states, (*centre.shape[:2], states.shape[2])).copy()
        arguments = _values(p), *self.layout, self._date[rows[0]]
        squares, log_sizes = follow(np.ascontiguousarray(errors), states, *arguments)
        states[:, :, -1] = squares
        density = self._date_logp(squares, log_sizes, len(rows), p["error_df"])[0]
        density -= log_slopes.sum(axis=2)
        return states, np.where(np.isnan(density), -np.inf, density)

    def logp(self, rows: np.ndarray, centre: np.ndarray, state: np.ndarray, p: Draw) -> np.ndarray:
        return self._follow(rows, centre, state, p)[1]

    def update(
        self, rows: np.ndarray, centre: np.ndarray, state: np.ndarray, p: Draw
    ) -> np.ndarray:
        return self._follow(rows, centre, state, p)[0]

    def draw(
        self,
        rows: np.ndarray,
        centre: np.ndarray,
        state: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
    ) -> np.ndarray:
        mean, scale = ahead(
            np.ascontiguousarray(state), _values(p), *self.layout, self._date[rows[0]]
        )
        errors = mean + scale * rng.standard_t(p["error_df"][:, None, None], mean.shape)
        return with_vega_errors(self.quotes.iloc[rows], centre, errors)

    def on_last_date(
        self, options: pd.DataFrame, centre: np.ndarray, state: np.ndarray, p: Draw
    ) -> tuple[np.ndarray, np.ndarray]:
        """The options count as one more date of quotes, at the time of the last."""
        last, history = len(self.data.prices) - 1, self._history
        if is_quoted := self._positions[-1] == last:
            history = History(*(np.r_[x[:-1], x[-2]] for x in history))
        table = pd.concat([self.quotes, options], ignore_index=True)
        date = np.r_[self._positions, np.full(len(options), last + 1)]
        layout = surface_layout(table, date, trading_days(np.r_[self.dt, 0]), history)
        # Each takes the spread of the latest quote that is most like it in shape.
        latest, rows = np.flatnonzero(self._date == self._date[-1]), slice(len(self.quotes), None)
        nearest = KDTree(layout.quotes[latest, :SHAPES]).query(layout.quotes[rows, :SHAPES])[1]
        layout.quotes[rows, SPREAD] = layout.quotes[latest[nearest], SPREAD]

        arguments, df = (_values(p), *layout, len(layout.dates) - 1), p["error_df"][:, None, None]
        state = np.insert(state[:, None], [-1, -1], 0.0, axis=-1)  # a slot for an unquoted expiry
        mean, scale = ahead(np.ascontiguousarray(state), *arguments)
        if is_quoted:
            scale = np.hypot(scale, unsettled(*arguments)[:, None])
            # That date's quotes also show how large its errors are.
            scale *= np.sqrt((df + state[:, :, -1:]) / (df + len(latest)))
            df = df + len(latest)
        ranks = even_ranks(len(centre) * _RANKS).reshape(-1, _RANKS, 1)
        middle, drawn = (
            with_vega_errors(options, centre[:, None], x)
            for x in (mean, mean + scale * special.stdtrit(df, ranks))
        )
        return middle[:, 0], drawn.reshape(-1, len(options))

    @classmethod
    def simulate_market(
        cls,
        read: Callable[[np.ndarray], MarketData],
        options: pd.DataFrame,
        truth: dict[str, float],
        rng: np.random.Generator,
    ) -> MarketData:
        truth |= {name: x for name, x in surface_medians().items() if name not in truth}
        rng.normal(size=len(options))  # unused, but a seed must keep giving the same market
        data = read(black_prices(options, options["implied_vol"].to_numpy()))
        return replace(data, quotes=with_surface_errors(data, data.dt.to_numpy(), truth, rng))

    def prior_graph(self, variable: Tensor) -> tuple[Tensor, dict[Tensor, Tensor]]:
        """The model's prices, since the errors' layout has to follow the drawn quotes."""
        return variable.owner.op.dist_params(variable.owner)[1], {}

    def prior_quotes(
        self, drawn: np.ndarray, p: Mapping[str, Any], rng: np.random.Generator
    ) -> pd.DataFrame:
        quotes, vol = self.quotes, implied_vols(self.quotes, drawn)
        if not (vol > 0).all():
            raise DataError("The parameters drawn give some option no usable price.")
        sides = {side: quotes[side] + (drawn - quotes["price"]) for side in ("bid", "ask")}
        fair = replace(self.data, quotes=quotes.assign(price=drawn, implied_vol=vol, **sides))
        return with_surface_errors(fair, self.dt, p, rng)

    def advice(self, check: str) -> str:
        return {
            "tails": BAD_QUOTES,
            "persistence": "Use fewer strikes of each expiry, or less frequent dates.",
            "spread": "Try another law, or a narrower range of days and deltas.",
        }.get(check, "")

    def own_checks(
        self, errors: np.ndarray, found: np.ndarray, replicated: np.ndarray
    ) -> tuple[list[Check], dict[str, float]]:
        """Each date draws its own scale, so all of them can make up for sizes that are wrong."""
        logs, usual = (np.log(np.median(np.abs(x), axis=1)) for x in (found, replicated))
        caution = (
            "The noise in the quotes is {value:.1f} times the size that the model gives, so its "
            "intervals for quotes are unreliable. Some fixed or tightly held size does not suit "
            "them: try another error_level, or wider priors for error_scale and error_spread."
        )
        check = judged("error_shock_scale", logs, usual, _SIZE_MARGIN, caution)
        value, low, high = np.exp(np.array([check.value, check.low, check.high]) - usual.mean())
        checks = [check._replace(value=value, low=low, high=high)]
        if not self.quotes.groupby("date")["implied_vol"].std().max() > 0:
            return checks, {}
        # How much of the implied volatilities' variance within dates the model's prices explain.
        table = pd.DataFrame(
            {"error": errors.mean(axis=0), "vol": self.quotes["implied_vol"].to_numpy()}
        )
        squares = ((table - table.groupby(self._date).transform("mean")) ** 2).sum()
        return checks, {"law_share": float(1 - squares["error"] / squares["vol"])}

    def assumptions(self, fit: Posterior) -> Findings:
        df = fit.median("error_df")
        caution = (
            f"With an error_df of {df:.1f} the pricing errors have no variance, and intervals for "
            "quotes are very wide. Fix it at about 6, or give error_level a wider prior."
        )
        return {}, [caution] * bool(df <= _MIN_DF)


def _values(p: Draw) -> np.ndarray:
    """The kernels' parameters, with a row for each draw."""
    return np.column_stack(surface_values(p)).astype(float)


def layout_of(data: MarketData, dt: np.ndarray) -> SurfaceLayout:
    """That of all the data's quotes. `dt` has the years in each step."""
    return Surface(Errors(Surface.kind), data, dt).layout


def in_vegas(centre: Tensor, vega: Tensor) -> ErrorDistribution:
    """The map between quotes and their errors."""
    return ErrorDistribution(False, centre, pt.constant(1.0, dtype="float64"), vega)


def date_logp(square: Tensor, log_size: Tensor, count: Tensor, df: Tensor) -> Tensor:
    """The log density of a date's errors, which are jointly Student-t."""
    constant = pt.gammaln((df + count) / 2) - pt.gammaln(df / 2) - count / 2 * pt.log(np.pi * df)
    return constant - log_size - (df + count) / 2 * pt.log1p(square / df)


def _counts(chains: Tensor, dates: Tensor) -> Tensor:
    """The number of quotes on each date."""
    ranges = dates[:, :2].astype("int64")
    return chains[ranges[:, 1] - 1, 1] - chains[ranges[:, 0], 0]


def _draw(
    contracts: Tensor, price: Tensor, vega: Tensor, df: Tensor, owners: Tensor, *others: Tensor
) -> Tensor:
    values, quotes, chains, dates, _ = others
    precision = pm.Gamma.dist(df / 2, df / 2, size=dates.shape[:1])
    shocks = pm.Normal.dist(size=owners.shape) / pt.sqrt(precision)[owners]
    errors = SurfaceErrors()(shocks, values, quotes, chains, dates)
    return in_vegas(price, vega).quotes_at(errors, contracts)


def _logp(
    value: Tensor,
    _: Tensor,
    price: Tensor,
    vega: Tensor,
    df: Tensor,
    owners: Tensor,
    *others: Tensor,
) -> Tensor:
    """Each quote takes an equal share of its date's density, given the dates before."""
    error, log_slope = in_vegas(price, vega).standardised(value)
    counts = _counts(*others[2:])
    squares, log_sizes = SurfaceDistances()(error, *others)[:2]
    shares = date_logp(squares, log_sizes, counts, df) / counts
    density = shares[owners[: value.shape[0]]] - log_slope
    return pt.switch(pt.isnan(density), -np.inf, density)


def _shocks(layout: SurfaceLayout, df: float, rng: np.random.Generator) -> np.ndarray:
    """A panel's shocks. Those of a date are jointly Student-t."""
    owners, precision = owners_of_shocks(layout), rng.gamma(df / 2, 2 / df, len(layout.dates))
    return rng.normal(size=len(owners)) / np.sqrt(precision[owners])


def with_surface_errors(
    data: MarketData, dt: np.ndarray, p: Mapping[str, Any], rng: np.random.Generator
) -> pd.DataFrame:
    """Quotes around those of `data`, which are a model's prices. Spreads keep their width.

    A date's layout rests on the quotes of earlier dates. So the same shocks are applied again
    until nothing changes, which settles at least one more date each time.
    """
    fair, values = data.quotes, np.array(surface_values(p), float)
    forward, strike, maturity, discount = option_terms(fair)
    terms, call = (forward, strike, maturity), (fair["type"] == "call").to_numpy()
    layout, quotes = layout_of(data, dt), fair
    shocks = _shocks(layout, float(p["error_df"]), rng)
    for _ in layout.dates:
        errors = errors_from(shocks, values, *layout)
        vol = vol_with_vega_errors(np.log(strike / forward), maturity, fair["implied_vol"], errors)
        if not (vol > 0).all():
            raise DataError("These pricing errors leave some option no usable price.")
        change, price = (
            np.abs(vol - quotes["implied_vol"]).max(),
            pricing.black(*terms, vol, discount, call),
        )
        sides = {side: fair[side] + (price - fair["price"]) for side in ("bid", "ask")}
        quotes = fair.assign(
            price=price, implied_vol=vol, delta=pricing.delta(*terms, vol), **sides
        )
        if change < _SETTLED:
            break
        layout = layout_of(replace(data, quotes=quotes), dt)
    return quotes
