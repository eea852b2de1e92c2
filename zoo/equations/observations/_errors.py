"""How quoted prices scatter around a model's: the user's choice, and what an error model does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from zoo.backend import Tensor
from zoo.data import MarketData
from zoo.equations._checks import (
    LEAST_VALUES,
    Check,
    Draw,
    Findings,
    Posterior,
    autocorrelation,
    even_ranks,
    judged,
    tails,
)
from zoo.equations._priors import Parameter, Values
from zoo.equations.observations._observation import (
    black_prices,
    implied_vols,
    option_terms,
    vol_with_vega_errors,
)

type Rows = np.ndarray | slice
type Pricer = Callable[[pd.DataFrame], np.ndarray]
"""From options on a fit's dates to the centres of their quotes, as (draw, option)."""

EVERY = slice(None)
BAD_QUOTES = "Look for bad quotes in zoo.analysis.pricing_errors, or allow a lower error_df."
_MODELS: dict[str, type["ErrorModel"]] = {}
_COVARIANCES = ("common", "diagonal", "full")
_EDGES = {"delta_edges": (0.2, 0.4, 0.6, 0.8), "day_edges": (30, 60)}
_COARSE_EDGES = {"delta_edges": (0.35, 0.65), "day_edges": (45,)}


@dataclass(frozen=True)
class Errors:
    """A model of pricing errors. A kind's name alone stands for ``Errors(kind)``.

    Whatever the choices, the likelihood is a density of the quoted prices, so fits compare.

    Parameters
    ----------
    kind : {"vega", "log", "price", "surface"}
        What has the size `error_scale`: the price error over the quote's vega (about an error in
        implied volatility), the error in log price, or the error in price. "surface" errors are
        in vegas too, but are smooth over strikes and maturities, persist, grow with the bid-ask
        spread and have fat tails. They are the models' default for quotes on several dates, and
        take none of the next four options.
    student_t : bool
        Student-t shocks with `error_df` degrees of freedom, instead of normal ones.
    regression : bool
        For "price" only: centre quotes on ``intercept + slope * model price`` (Forbes et al.).
    covariance : {"common", "diagonal", "full"}
        One scale for all quotes, a scale for each bucket, or those and a correlation between the
        buckets on each date.
    persistent : bool
        Each bucket's error follows an AR(1) from date to date, with the coefficient `error_ar`.
    delta_edges, day_edges : sequence of float, optional
        The inner edges of the buckets: in the call's delta, and in calendar days to expiry. The
        default makes 5 by 3 buckets, or 3 by 2 for a full covariance.

    Examples
    --------
    >>> errors = Errors("vega", covariance="diagonal", persistent=True, day_edges=[45])
    """

    kind: str = "vega"
    _: KW_ONLY
    student_t: bool = False
    regression: bool = False
    covariance: str = "common"
    persistent: bool = False
    delta_edges: Sequence[float] | None = None
    day_edges: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.kind not in _MODELS:
            raise ValueError(f"errors must be one of {', '.join(_MODELS)}, not {self.kind!r}")
        if self.regression and not model_of(self).takes_regression:
            raise ValueError('An intercept and slope need the error kind "price"')
        if self.covariance not in _COVARIANCES:
            raise ValueError(f"covariance must be one of {', '.join(_COVARIANCES)}")
        model_of(self).check_options(self)
        usual = _COARSE_EDGES if self.covariance == "full" else _EDGES
        for name, end in {"delta_edges": 1, "day_edges": math.inf}.items():
            given = getattr(self, name)
            edges = tuple(map(float, usual[name] if given is None else given))
            if not all(low < high for low, high in pairwise([0, *edges, end])):
                raise ValueError(f"{name} must increase, strictly between 0 and {end}")
            object.__setattr__(self, name, edges)


def model_of(errors: Errors) -> type["ErrorModel"]:
    return _MODELS[errors.kind]


def default_errors(data: MarketData, is_paper: bool = False) -> Errors:
    """Those that persist for a panel. The papers' are independent, as one date's must be."""
    return Errors("vega" if is_paper or data.quotes["date"].nunique() < 2 else "surface")


def persists(errors: Errors) -> bool:
    """Whether an error depends on those of earlier dates."""
    return errors.persistent or model_of(errors).has_long_memory


def centre_of_quotes(errors: Errors, price: Tensor, p: Values) -> Tensor:
    """The median quote, given the model's price."""
    return p.intercept + p.slope * price if errors.regression else price


def panel_of(errors: Errors, data: MarketData) -> pd.DataFrame:
    """Each quote's place in a panel of the error model's buckets, followed through time.

    A bucket may hold several quotes on one date. They belong to different *series*: the first to
    expire, and nearest the bucket's middle, to the bucket's first series, and so on.

    Returns
    -------
    DataFrame
        `bucket` is a categorical of the buckets in use, and `date` the position among the dates.
        `row` numbers the sets of one date's first quotes, second quotes, and so on. `previous` is
        the last quote of the `series`, `gap` dates earlier; the first has itself and 0.
    """
    delta_edges, day_edges = errors.delta_edges or (), errors.day_edges or ()
    quotes, deltas, days = data.quotes, np.r_[0, delta_edges, 1], np.r_[0, day_edges, np.inf]
    by_delta = np.searchsorted(delta_edges, quotes["delta"])
    by_days = np.searchsorted(day_edges, (365 * quotes["maturity"]).round())
    terms = [f"{low + 1:g}-{high:g}d".replace("-infd", "d+") for low, high in pairwise(days)]
    labels = [f"{term} delta {low:g}-{high:g}" for term in terms for low, high in pairwise(deltas)]
    bucket = pd.Categorical.from_codes(by_days * (len(deltas) - 1) + by_delta, labels)
    table = pd.DataFrame(
        {
            "bucket": bucket.remove_unused_categories(),
            "date": data.prices.index.get_indexer(quotes["date"]),
            "expiry": quotes["expiry"].to_numpy(),
            "off_centre": np.abs(
                quotes["delta"].to_numpy() - (deltas[by_delta] + deltas[by_delta + 1]) / 2
            ),
            "position": np.arange(len(quotes)),
        }
    )
    ranked = table.sort_values(["expiry", "off_centre"], kind="stable")
    table["rank"] = ranked.groupby(["date", "bucket"]).cumcount()
    table["row"] = table.groupby(["date", "rank"]).ngroup()
    before = (
        table.sort_values("date", kind="stable").groupby(["bucket", "rank"])["position"].shift()
    )
    table["previous"] = before.fillna(table["position"]).astype(int)
    table["gap"] = table["date"] - table["date"].to_numpy()[table["previous"]]
    table["series"] = table.groupby(["bucket", "rank"]).ngroup()
    return table[["bucket", "date", "row", "series", "previous", "gap"]]


_PERSISTENCE_MARGIN = 0.3  # intervals are then about a quarter too narrow
_SHOCK_MARGIN, _INSIDE_MARGIN = 0.2, 0.1


class ErrorModel(ABC):
    """One kind of pricing errors, on the quotes in some data.

    Once a subclass is imported, `Errors` takes its `kind`, and every tool serves it.

    The methods on arrays take many draws p at once, and `rows` are positions among the quotes.
    Arrays have the axes (draw, particle, row), or broadcast so. A `centre` is the model's median
    quote. A `state` has, on its last axis, all that later errors follow of earlier ones.

    Parameters
    ----------
    dt
        The years in each step.
    fitted
        The data of a fit that these data continue.
    quotes
        The data's quotes on other forwards.
    """

    kind: ClassVar[str]
    takes_regression: ClassVar[bool] = False
    has_long_memory: ClassVar[bool] = False
    """Whether a date's errors depend on those of all earlier dates."""
    bends_smiles: ClassVar[bool] = False
    """Whether the errors' median is not zero once quotes are known, and depends on the strike."""
    leaves_one_out: ClassVar[bool] = False
    """Whether dependent errors still give a fit each quote's density given all the others. The Op
    of their variable then has a `leave_one_out`, like that in `_leave_one_out`."""
    former_parameters: ClassVar[tuple[str, ...]] = ()
    """By which to know a saved fit with an earlier model of the same `kind`."""
    scales: ClassVar[tuple[str, ...]]
    """The parameters that set the size of the errors, and not their centre."""

    date: np.ndarray
    group: np.ndarray
    """As an `Observation` has them, after `add_data`."""

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _MODELS[cls.kind] = cls

    def __init__(
        self,
        errors: Errors,
        data: MarketData,
        dt: np.ndarray,
        fitted: MarketData | None = None,
        quotes: pd.DataFrame | None = None,
    ) -> None:
        self.errors, self.data, self.dt, self.fitted = errors, data, dt, fitted or data
        self.quotes = data.quotes if quotes is None else quotes

    def continued(self, data: MarketData, dt: np.ndarray) -> "ErrorModel":
        """On data that continue these."""
        return type(self)(self.errors, data, dt, self.data)

    def on_quotes(self, quotes: pd.DataFrame) -> "ErrorModel":
        """On the same quotes with other forwards."""
        return type(self)(self.errors, self.data, self.dt, self.fitted, quotes)

    @cached_property
    def panel(self) -> pd.DataFrame:
        return panel_of(self.errors, self.data)

    # Its parameters.

    @classmethod
    def check_options(cls, errors: Errors) -> None:
        """Refuse any that it would ignore."""
        return

    @classmethod
    @abstractmethod
    def parameters(cls, errors: Errors, data: MarketData) -> list[Parameter]:
        """All that it may have on such data."""

    @classmethod
    def is_used(cls, parameter: Parameter, data: MarketData) -> bool:
        """Whether the data's quotes say anything of one of those."""
        return not data.quotes.empty

    # In a PyMC model. `quoted`, `contracts` and `vega` are the tensors of `Quotes`.

    @abstractmethod
    def add_data(self) -> None:
        """Add any arrays that it needs to the current model."""

    @abstractmethod
    def observe(
        self, quoted: Tensor, contracts: Tensor, price: Tensor, vega: Tensor, p: Values, dim: str
    ) -> Tensor:
        """Add the variable `quotes` to the current model."""

    @abstractmethod
    def shocks(
        self, quoted: Tensor, price: Tensor, vega: Tensor, p: Values
    ) -> tuple[Tensor, Tensor | float]:
        """As an `Observation` has them."""

    # In the filter, where the `rows` are one date's.

    def unknown(self) -> np.ndarray:
        """Which quotes it has no fitted parameters for."""
        return np.zeros(len(self.quotes), bool)

    @abstractmethod
    def state_after(self, count: int, pricer: Pricer, p: Draw) -> np.ndarray:
        """For each draw, after so many of the fit's quotes."""

    @abstractmethod
    def logp(self, rows: np.ndarray, centre: np.ndarray, state: np.ndarray, p: Draw) -> np.ndarray:
        """The log density of the date's quotes."""

    @abstractmethod
    def update(
        self, rows: np.ndarray, centre: np.ndarray, state: np.ndarray, p: Draw
    ) -> np.ndarray:
        """The state after them."""

    # Draws.

    @abstractmethod
    def draw(
        self,
        rows: np.ndarray,
        centre: np.ndarray,
        state: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Each of a date's quotes from its own distribution. None is looked at."""

    @abstractmethod
    def simulated(self, p: Draw, rng: np.random.Generator) -> np.ndarray:
        """All the `standardised` errors, as (draw, quote)."""

    @classmethod
    @abstractmethod
    def simulate_market(
        cls,
        read: Callable[[np.ndarray], MarketData],
        options: pd.DataFrame,
        truth: dict[str, float],
        rng: np.random.Generator,
    ) -> MarketData:
        """For `zoo.simulate`. `read` makes a market from prices of the options.

        These have the model's `implied_vol`, and the row of the `previous` date's like option.
        Parameters that the `truth` lacks may be added to it.
        """

    @abstractmethod
    def prior_graph(self, variable: Tensor) -> tuple[Tensor, dict[Tensor, Tensor]]:
        """For calibration: what to draw of a model's `quotes`, and what to replace in its graph."""

    @abstractmethod
    def prior_quotes(
        self, drawn: np.ndarray, p: Mapping[str, Any], rng: np.random.Generator
    ) -> pd.DataFrame:
        """The data's quotes with new prices, from a draw of that."""

    @abstractmethod
    def lasting_scale(self, options: pd.DataFrame, vols: np.ndarray, p: Draw) -> np.ndarray:
        """As (draw, option): that of an error of which no other quote says anything."""

    def vols_at(
        self, options: pd.DataFrame, centre: np.ndarray, vols: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """The implied volatilities of quotes with these errors. The `vols` are the centres'."""
        forward, strike, maturity, _ = option_terms(options)
        return np.nan_to_num(vol_with_vega_errors(np.log(strike / forward), maturity, vols, errors))

    def noisy_vols(
        self, options: pd.DataFrame, centre: np.ndarray, vols: np.ndarray, p: Draw
    ) -> np.ndarray:
        """As (draw, option), with such errors. All options' have the same ranks."""
        ranks, df = even_ranks(len(centre)), p.get("error_df")
        shock = special.ndtri(ranks) if df is None else special.stdtrit(df, ranks)
        errors = self.lasting_scale(options, vols, p) * shock[:, None]
        return self.vols_at(options, centre, vols, errors)

    def fitted_errors(self, options: pd.DataFrame, centre: np.ndarray, p: Draw) -> np.ndarray:
        """Those that any options may expect, given the quotes up to their own dates.

        `centre` has the centres of all the quotes, and p is one draw.
        """
        return np.zeros(len(options))

    def medians_on_last_date(
        self, options: pd.DataFrame, centre: np.ndarray, state: np.ndarray, p: Draw
    ) -> np.ndarray:
        """Where any options would be quoted, as (draw, option)."""
        return centre

    def draws_on_last_date(
        self, options: pd.DataFrame, centre: np.ndarray, state: np.ndarray, p: Draw
    ) -> np.ndarray:
        """Their quotes, with one row or several for each draw."""
        vols = self.noisy_vols(options, centre, implied_vols(options, centre), p)
        return black_prices(options, vols)

    # Checks.

    @abstractmethod
    def standardised(self, rows: Rows, centre: np.ndarray, p: Draw) -> np.ndarray:
        """The quotes' errors, in the units in which it describes them."""

    @abstractmethod
    def innovations(self, errors: np.ndarray, p: Draw) -> np.ndarray:
        """What is left of all those, as (draw, quote), given the others that each follows."""

    @abstractmethod
    def advice(self, check: str) -> str:
        """What to try if the check of "tails", "persistence", "spread" or the "dynamics" fails."""

    def own_checks(
        self, errors: np.ndarray, found: np.ndarray, replicated: np.ndarray
    ) -> tuple[list[Check], dict[str, float]]:
        """Any further ones and figures, from the errors, their innovations and replicated ones."""
        return [], {}

    def assumptions(self, fit: Posterior) -> Findings:
        """Where its parameters have left the range that it suits."""
        return {}, []

    def checks(self, centre: np.ndarray, p: Draw) -> tuple[list[Check], dict[str, float]]:
        """The posterior predictive checks, and other figures, from centres as (draw, quote)."""

        def errors_at(centres: np.ndarray) -> np.ndarray:
            return self.standardised(EVERY, np.atleast_2d(centres)[:, None], p)[:, 0]

        errors = errors_at(centre), self.simulated(p, np.random.default_rng(0))
        found, replicated = (self.innovations(x, p) for x in errors)
        caution = (
            "The pricing errors have a kurtosis of {value:.1f}, more than their model allows, so a "
            "few quotes weigh too much. "
        )
        checks, measures = self.own_checks(errors[0], found, replicated)
        checks.insert(0, tails("error_kurtosis", found, replicated, caution + self.advice("tails")))
        if len(later := np.flatnonzero(self.panel["gap"] == 1)) >= LEAST_VALUES:
            pairs = later, self.panel["previous"].to_numpy()[later]
            measures["error_autocorrelation"] = autocorrelation(errors[0], *pairs).mean()
            checks.append(
                self._persistence(*(autocorrelation(x, *pairs) for x in (found, replicated)))
            )
        has_spread = (self.quotes["ask"] > self.quotes["bid"]).to_numpy()
        if has_spread.sum() >= LEAST_VALUES:
            # A replicated quote takes its spread along.
            low, high = (errors_at(self.quotes[side].to_numpy()) for side in ("ask", "bid"))
            inside = (((low <= x) & (x <= high))[:, has_spread].mean(axis=1) for x in errors)
            checks.append(self._inside_spread(*inside))
        return checks, measures

    def _persistence(self, found: np.ndarray, replicated: np.ndarray) -> Check:
        """Over one step, pooled over the buckets."""
        advice = self.advice("persistence")
        if persists(self.errors):
            caution = (
                "What the error model leaves of the pricing errors has an autocorrelation of "
                "{value:.2f}, so they do not persist in the way that it says. "
            )
            return judged(
                "shock_autocorrelation", found, replicated, _SHOCK_MARGIN, caution + advice
            )
        narrowing = np.sqrt((1 + found.mean()) / (1 - found.mean()))
        caution = (
            "The model takes pricing errors as independent, but they persist, so its intervals can "
            f"be {narrowing:.1f} times too narrow. {advice}"
        )
        check = judged("error_autocorrelation", found, replicated, _PERSISTENCE_MARGIN, caution)
        return check._replace(low=-1.0)

    def _inside_spread(self, found: np.ndarray, replicated: np.ndarray) -> Check:
        caution = (
            "The model prices {value:.0%} of the quotes inside their bid-ask spread, where its own "
            f"errors would put {replicated.mean():.0%}. {self.advice('spread')}"
        )
        check = judged("inside_spread", found, replicated, _INSIDE_MARGIN, caution)
        return check._replace(low=max(check.low, 0.0), high=min(check.high, 1.0))
