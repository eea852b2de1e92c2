"""Pricing errors that are smooth over strikes and maturities, persist, and have fat tails.

`kernels.surface` has their distribution. They are measured in each quote's own vega.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from math import exp
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special
from scipy.spatial import KDTree

from custom_ops import SurfaceShocks
from custom_ops.kernels.surface import (
    CONSTANT,
    COUNT,
    FLOOR,
    LEVEL,
    LOGP,
    NOISE,
    SQUARE,
    WEIGHT,
    follow,
)
from zoo import pricing
from zoo.backend import Tensor, interpreted
from zoo.data import DataError, MarketData
from zoo.equations._checks import Check, Draw, Findings, Posterior, even_ranks, judged
from zoo.equations._priors import POSITIVE, REAL, Parameter, Prior, Values
from zoo.equations.observations._errors import BAD_QUOTES, ErrorModel, Errors, Pricer, Rows
from zoo.equations.observations._leave_one_out import LeaveOneOut
from zoo.equations.observations._measurement import ErrorDistribution
from zoo.equations.observations._observation import (
    black_prices,
    implied_vols,
    option_terms,
    vega_tangent,
    vol_with_vega_errors,
    with_vega_errors,
)
from zoo.equations.observations._surface_layout import Layout, calendar_of, places_of

_PARAMETERS = (  # in the kernel's order
    Parameter(
        "error_field",
        "smooth and lasting pricing error, in volatility",
        POSITIVE,
        Prior("LogNormal", mu=-4.2, sigma=1),
    ),
    Parameter(
        "error_scale",
        "noise in a quote, in volatility",
        POSITIVE,
        Prior("LogNormal", mu=-6.2, sigma=1.25),
    ),
    Parameter(
        "error_weekend",
        "how far options count weekdays alone, with 1 for wholly",
        REAL,
        Prior("Normal", mu=0.3, sigma=0.3),
    ),
    Parameter(
        "error_df",
        "pricing errors' degrees of freedom",
        POSITIVE,
        Prior("LogNormal", mu=2.1, sigma=0.6),
    ),
)
_RANKS = 10  # of a price's error, for each draw
_SIZE_MARGIN = 0.4  # in its log
_MIN_DF = 2  # at which a Student-t distribution loses its variance
_MOST_REPEATS = 0.02  # of the quotes
_SETTLED = 1e-8
_MEAN, _SQUARE = -2, -1  # places in a state


def surface_medians() -> dict[str, float]:
    """Those of the default priors."""
    records: Any = _PARAMETERS
    centres = {each: each.prior.arguments["mu"] for each in records}
    return {each.name: exp(x) if each.positive else x for each, x in centres.items()}


class Surface(ErrorModel):
    """Its state is the kernel's, then the last quoted date's mean error and squared distance."""

    kind, has_long_memory, bends_smiles, leaves_one_out = "surface", True, True, True
    scales, former_parameters = ("error_field", "error_scale", "error_df"), ("error_level",)

    @classmethod
    def check_options(cls, errors: Errors) -> None:
        if errors.student_t or errors.persistent or errors.covariance != "common":
            raise ValueError(
                "Surface errors are already Student-t, persistent and correlated. Leave out "
                "student_t, persistent and covariance."
            )

    @classmethod
    def parameters(cls, errors: Errors, data: MarketData) -> list[Parameter]:
        return list(_PARAMETERS)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.data, self.quotes, self.dt, self.fitted)

    # In a PyMC model.

    def add_data(self) -> None:
        same = self.quotes[["date", "expiry", "strike"]].join(self.quotes["implied_vol"].round(7))
        if (count := int(same.duplicated().sum())) > _MOST_REPEATS * len(same):
            raise DataError(
                f"{count:,} quotes repeat the implied volatility of another at the same date, "
                "expiry and strike, as a vendor's calls and puts do. Surface errors would take "
                "that for proof that quotes have no noise. Keep one side with "
                'data.select(otm=True), or pass errors="vega".'
            )
        self.date = self.data.prices.index.get_indexer(self.quotes["date"])
        self.group = np.zeros_like(self.date)
        tables = self.layout.tables._asdict() | {"owners": self.layout.date}
        *self._tables, owners = (pm.Data(f"surface_{name}", x) for name, x in tables.items())
        self._owners = owners.astype("int64")

    def observe(
        self, quoted: Tensor, contracts: Tensor, price: Tensor, vega: Tensor, p: Values, dim: str
    ) -> Tensor:
        inputs = contracts, price, vega, self._owners, _stacked(p), *self._tables
        observed = pm.CustomDist(
            "quotes",
            *inputs,
            dist=_draw,
            logp=_logp,
            class_name="SurfaceErrors",
            observed=quoted,
            dims=dim,
        )
        level, slope = vega_tangent(self.quotes)
        own = level + slope * self.quotes["price"].to_numpy()
        observed.owner.op.leave_one_out = LeaveOneOut(self.layout.tables, own, slope)
        return observed

    def shocks(
        self, quoted: Tensor, price: Tensor, vega: Tensor, p: Values
    ) -> tuple[Tensor, float]:
        error, (quotes, dates, _) = _in_vegas(price, vega).standardised(quoted)[0], self._tables
        shocks, found = SurfaceShocks()(error, _stacked(p), *self._tables)
        ratio = found[SQUARE] / p.error_df + 1e-12
        tightness = (1 + (dates[:, COUNT] - 1) / p.error_df) * pt.log1p(ratio) / ratio
        level = found[LEVEL][self._owners] * quotes[CONSTANT]
        return level + (shocks - level) * pt.sqrt(tightness)[self._owners], 1.0

    # The same distribution on arrays.

    @cached_property
    def _standardised(self) -> Any:
        centre, vega, price = pt.dtensor3(), pt.dmatrix(), pt.dvector()
        function = interpreted([centre, vega, price], _in_vegas(centre, vega).standardised(price))
        vegas, prices = vega_tangent(self.quotes), self.quotes["price"].to_numpy()
        return lambda rows, centres: function(centres, vegas[:, rows], prices[rows])

    def standardised(self, rows: Rows, centre: np.ndarray, p: Draw) -> np.ndarray:
        """The errors, in vegas."""
        return np.ascontiguousarray(self._standardised(rows, centre)[0])

    def _follow(
        self, given: np.ndarray, p: Draw, dates: slice, state: Any = 0.0, inverse: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernel's two results on some dates, and the states after them.

        The first axis of each array is that of the draws, and any second that of their particles.
        """
        (quotes, table, blocks), leading = self.layout.tables, given.shape[:-1]
        values = np.column_stack([p[x.name] for x in _PARAMETERS]).astype(float)
        values = values.repeat(given[0, ..., 0].size, axis=0)
        states = np.empty((*leading, self.layout.size + 2))
        states[:] = state
        rows = np.ascontiguousarray(given).reshape(len(values), -1)
        arguments = values, states.reshape(len(values), -1), quotes, table[dates], blocks, inverse
        out, found = follow(rows, *arguments)
        last = slice(*self.layout.ends[[dates.stop - 1, dates.stop]])
        net = rows[:, last.start - last.stop :] - values[:, 2:3] * self.layout.calendar[last]
        states[..., _MEAN] = (net @ quotes[CONSTANT, last] ** 2).reshape(leading)
        states[..., _SQUARE] = found[:, SQUARE, -1].reshape(leading)
        return out.reshape(given.shape), found.reshape(*leading, 3, -1), states

    def _date_of(self, rows: np.ndarray) -> slice:
        return slice(self.layout.date[rows[0]], self.layout.date[rows[0]] + 1)

    def _fat_shocks(
        self, shape: tuple[int, ...], p: Draw, dates: slice, rng: np.random.Generator
    ) -> np.ndarray:
        """Those of the quotes on some dates. A date's contrasts share a Student-t's scale."""
        ends = self.layout.ends[dates.start : dates.stop + 1]
        constant, counts = self.layout.tables.quotes[CONSTANT, ends[0] : ends[-1]], np.diff(ends)
        df = np.reshape(p["error_df"], (-1, *[1] * len(shape)))
        precision = rng.gamma(df / 2, 2 / df, (*shape, len(counts))).repeat(counts, axis=-1)
        normals = rng.normal(size=precision.shape)
        levels = np.add.reduceat(normals * constant, ends[:-1] - ends[0], axis=-1)
        level = levels.repeat(counts, axis=-1) * constant
        return level + (normals - level) / np.sqrt(precision)

    @property
    def _every_date(self) -> slice:
        return slice(0, len(self.layout.dates))

    def innovations(self, errors: np.ndarray, p: Draw) -> np.ndarray:
        return self._follow(errors, p, self._every_date)[0]

    def simulated(self, p: Draw, rng: np.random.Generator) -> np.ndarray:
        shocks = self._fat_shocks((len(p["error_df"]),), p, self._every_date, rng)
        return self._follow(shocks, p, self._every_date, inverse=True)[0]

    def state_after(self, count: int, pricer: Pricer, p: Draw) -> np.ndarray:
        if not count:
            return np.zeros((len(p["v"]), self.layout.size + 2))
        errors = self.standardised(slice(count), pricer(self.quotes.iloc[:count])[:, None], p)
        return self._follow(errors[:, 0], p, slice(0, self.layout.date[count - 1] + 1))[2]

    def logp(self, rows: np.ndarray, centre: np.ndarray, state: np.ndarray, p: Draw) -> np.ndarray:
        errors, log_slopes = self._standardised(rows, centre)
        found = self._follow(errors, p, self._date_of(rows), state)[1]
        density = found[..., LOGP, 0] - log_slopes.sum(axis=2)
        return np.where(np.isnan(density), -np.inf, density)

    def update(
        self, rows: np.ndarray, centre: np.ndarray, state: np.ndarray, p: Draw
    ) -> np.ndarray:
        return self._follow(self.standardised(rows, centre, p), p, self._date_of(rows), state)[2]

    def draw(
        self,
        rows: np.ndarray,
        centre: np.ndarray,
        state: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
    ) -> np.ndarray:
        shocks = self._fat_shocks(centre.shape[:2], p, self._date_of(rows), rng)
        errors = self._follow(shocks, p, self._date_of(rows), state, inverse=True)[0]
        return with_vega_errors(self.quotes.iloc[rows], centre, errors)

    # The surface at any options.

    def _latest(self, options: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each option's latest quoted date or else the first, and the trading days since."""
        t = np.maximum(self.layout.dates.searchsorted(options["date"], "right") - 1, 0)
        clock = self.layout.clock
        days = clock[options["date"]].to_numpy() - clock[self.layout.dates[t]].to_numpy()
        return t, np.where(days < 0, np.inf, days)

    def _surface(self, options: pd.DataFrame, states: np.ndarray, p: Draw) -> np.ndarray:
        """The errors that one date's options may expect, as (draw, option)."""
        layout, (t, days) = self.layout, self._latest(options)
        is_later = bool(0 < days[0] < np.inf)
        loadings = layout.contrasts(options, t, is_later, is_seen=not days[0])[0]
        smooth = (states[:, :_MEAN] * layout.fade(days[0])) @ loadings.T
        smooth += states[:, _MEAN, None] * (not days[0])
        return smooth + np.outer(p["error_weekend"], calendar_of(options, layout.vol[t + is_later]))

    def _scale(
        self, options: pd.DataFrame, covariance: np.ndarray, p: Draw, is_seen: bool = False
    ) -> np.ndarray:
        """That of their errors around those, if this is the state's covariance.

        An option takes the noise of the nearest quote on its latest quoted date. Unless those
        quotes are seen, it stands beside quotes like them, whose level is still to be drawn.
        """
        layout, (t, days) = self.layout, self._latest(options)
        is_later, (quotes, dates, _) = (days > 0) & (days < np.inf), layout.tables
        loadings, unseen = layout.contrasts(options, t, is_later, is_seen)
        smooth, vol = np.sum(loadings @ covariance * loadings, axis=1) + unseen, layout.vol[t]
        tree = KDTree(np.c_[layout.places, 1e3 * layout.date])
        distance, nearest = tree.query(np.c_[places_of(options, vol), 1e3 * t])
        noise, growth = layout.noise[nearest] ** 2, (layout.vol[t + is_later] / vol) ** 2
        if is_seen:
            noise += 1 / np.bincount(layout.date, layout.noise**-2)[t]
        else:
            noise *= 1 - 2 * quotes[WEIGHT, nearest] * (distance < 1e-9)
            noise += np.bincount(layout.date, (quotes[WEIGHT] * layout.noise) ** 2)[t]
            noise, smooth = growth * (noise + dates[t, NOISE]), smooth + dates[t, FLOOR]
        sizes = np.c_[p["error_field"], p["error_scale"]]
        return np.sqrt(sizes**2 @ np.array([smooth, noise]))

    def lasting_scale(self, options: pd.DataFrame, vols: np.ndarray, p: Draw) -> np.ndarray:
        return self._scale(options, np.eye(self.layout.size), p)

    def fitted_errors(self, options: pd.DataFrame, centre: np.ndarray, p: Draw) -> np.ndarray:
        errors = self.standardised(slice(None), centre[None, None], p)[:, 0]
        found, states, done = np.empty(len(options)), np.zeros((1, self.layout.size + 2)), 0
        for at in options.groupby("date").indices.values():
            until = self._latest(options.iloc[at[:1]])[0][0] + 1
            if until > done:
                rows = slice(*self.layout.ends[[done, until]])
                states, done = (
                    self._follow(errors[:, rows], p, slice(done, until), states)[2],
                    until,
                )
            found[at] = self._surface(options.iloc[at], states, p)[0]
        return found

    def medians_on_last_date(
        self, options: pd.DataFrame, centre: np.ndarray, state: np.ndarray, p: Draw
    ) -> np.ndarray:
        return with_vega_errors(options, centre, self._surface(options, state, p))

    def draws_on_last_date(
        self, options: pd.DataFrame, centre: np.ndarray, state: np.ndarray, p: Draw
    ) -> np.ndarray:
        days, df = self._latest(options)[1][0], p["error_df"][:, None, None]
        ratio = float(np.median(p["error_scale"] / p["error_field"]))
        scale = self._scale(options, self.layout.last_covariance(ratio, days), p, not days)[:, None]
        if not days:  # the date's quotes also show how large its errors are
            seen = self.layout.tables.counts[-1] - 1
            scale, df = scale * np.sqrt((df + state[:, None, _SQUARE:]) / (df + seen)), df + seen
        ranks = even_ranks(len(centre) * _RANKS).reshape(-1, _RANKS, 1)
        errors = self._surface(options, state, p)[:, None] + scale * special.stdtrit(df, ranks)
        return with_vega_errors(options, centre[:, None], errors).reshape(-1, len(options))

    # Whole markets.

    @classmethod
    def simulate_market(
        cls,
        read: Callable[[np.ndarray], MarketData],
        options: pd.DataFrame,
        truth: dict[str, float],
        rng: np.random.Generator,
    ) -> MarketData:
        truth |= {name: x for name, x in surface_medians().items() if name not in truth}
        data = read(black_prices(options, options["implied_vol"].to_numpy()))
        return replace(
            data, quotes=cls(Errors(cls.kind), data, data.dt.to_numpy())._around(truth, rng)
        )

    def prior_graph(self, variable: Tensor) -> tuple[Tensor, dict[Tensor, Tensor]]:
        """The model's prices, since the errors' layout has to follow the drawn quotes."""
        return variable.owner.op.dist_params(variable.owner)[1], {}

    def prior_quotes(
        self, drawn: np.ndarray, p: Mapping[str, Any], rng: np.random.Generator
    ) -> pd.DataFrame:
        quotes, vol = self.quotes, implied_vols(self.quotes, drawn)
        if not (vol > 0).all():
            raise DataError("The parameters drawn give some option no usable price.")
        return self._with(_at_vols(quotes, vol))._around(p, rng)

    def _with(self, quotes: pd.DataFrame) -> "Surface":
        return type(self)(self.errors, replace(self.data, quotes=quotes), self.dt)

    def _around(self, truth: Mapping[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        """Quotes with errors around these, which are a model's prices.

        A date's layout rests on the quotes of earlier dates. So the same random numbers are used
        again until nothing changes, which settles at least one more date each time.
        """
        p = {x.name: np.array([truth[x.name]], float) for x in _PARAMETERS}
        (forward, strike, maturity, _), seed = option_terms(self.quotes), rng.integers(2**63)
        fair, latest = (np.log(strike / forward), maturity, self.quotes["implied_vol"]), self
        for _ in self.layout.dates:
            errors = latest.simulated(p, np.random.default_rng(seed))[0]
            if not ((vol := vol_with_vega_errors(*fair, errors)) > 0).all():
                raise DataError("These pricing errors leave some option no usable price.")
            change = np.abs(vol - latest.quotes["implied_vol"]).max()
            latest = self._with(_at_vols(self.quotes, vol))
            if change < _SETTLED:
                break
        return latest.quotes

    # Checks.

    def advice(self, check: str) -> str:
        return {
            "tails": BAD_QUOTES,
            "persistence": "Use fewer strikes of each expiry, or less frequent dates.",
            "spread": "Try other dynamics, or a narrower range of days and deltas.",
            "dynamics": ' For index options, try zoo.svj(data, preset="market").',
        }[check]

    def own_checks(
        self, errors: np.ndarray, found: np.ndarray, replicated: np.ndarray
    ) -> tuple[list[Check], dict[str, float]]:
        """Each date draws its own scale, so all of them can make up for sizes that are wrong.

        The figures are how far the dynamics miss the market's level at worst, and their share of
        the implied volatilities' variance within dates.
        """
        logs, usual = (np.log(np.median(np.abs(x), axis=1)) for x in (found, replicated))
        caution = (
            "The pricing errors' shocks are {value:.1f} times the size that the model gives, so "
            "its intervals for quotes are unreliable. Free or widen error_field and error_scale."
        )
        check = judged("error_shock_scale", logs, usual, _SIZE_MARGIN, caution)
        value, low, high = np.exp(np.array([check.value, check.low, check.high]) - usual.mean())
        error, date = errors.mean(axis=0), self.layout.date
        levels = np.bincount(date, error * self.layout.tables.quotes[WEIGHT])
        quotes, (level, slope) = self.quotes, vega_tangent(self.quotes)
        price, vol = quotes["price"].to_numpy(), quotes["implied_vol"].to_numpy()
        own = implied_vols(quotes, price - error * (level + slope * price))
        table = pd.DataFrame({"error": vol - own, "vol": vol})
        squares = ((table - table.groupby(date).transform("mean")) ** 2).sum()
        measures = {"level_error": float(np.abs(levels).max())}
        if squares["vol"] > 0:
            measures["law_share"] = float(1 - squares["error"] / squares["vol"])
        return [check._replace(value=value, low=low, high=high)], measures

    def assumptions(self, fit: Posterior) -> Findings:
        df = fit.median("error_df")
        caution = (
            f"With an error_df of {df:.1f} the pricing errors have no variance, and intervals for "
            "quotes are very wide. Look for dates with bad quotes, or fix it at about 6."
        )
        return {}, [caution] * bool(df <= _MIN_DF)


def _at_vols(quotes: pd.DataFrame, vol: np.ndarray) -> pd.DataFrame:
    """The quotes at other implied volatilities. Their spreads keep their width."""
    price = black_prices(quotes, vol)
    sides = {side: quotes[side] + (price - quotes["price"]) for side in ("bid", "ask")}
    delta = pricing.delta(quotes["forward"], quotes["strike"], quotes["maturity"], vol)
    return quotes.assign(price=price, implied_vol=vol, delta=delta, **sides)


def _stacked(p: Values) -> Tensor:
    return pt.stack([getattr(p, x.name) for x in _PARAMETERS])


def _in_vegas(centre: Tensor, vega: Tensor) -> ErrorDistribution:
    """The map between quotes and their errors."""
    return ErrorDistribution(False, centre, pt.constant(1.0, dtype="float64"), vega)


def _draw(
    contracts: Tensor, price: Tensor, vega: Tensor, owners: Tensor, *others: Tensor
) -> Tensor:
    values, quotes, dates, blocks, _ = others
    precision = pm.Gamma.dist(values[3] / 2, values[3] / 2, size=dates.shape[:1])
    normals, constant = pm.Normal.dist(size=owners.shape), quotes[CONSTANT]
    level = pt.zeros_like(precision)[owners].inc(normals * constant)[owners] * constant
    shocks = level + (normals - level) / pt.sqrt(precision)[owners]
    errors = SurfaceShocks(inverse=True)(shocks, values, quotes, dates, blocks)[0]
    return _in_vegas(price, vega).quotes_at(errors, contracts)


def _logp(
    value: Tensor, _: Tensor, price: Tensor, vega: Tensor, owners: Tensor, *others: Tensor
) -> Tensor:
    """Each quote takes an equal share of its date's density, given the dates before."""
    error, log_slope = _in_vegas(price, vega).standardised(value)
    shares = SurfaceShocks()(error, *others)[1][LOGP] / others[2][:, COUNT]
    density = shares[owners] - log_slope
    return pt.switch(pt.isnan(density), -np.inf, density)
