"""The choice of how quoted prices scatter around model prices, and its parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from math import exp, log
from typing import Any

import numpy as np
import pandas as pd

from zoo.backend import Tensor
from zoo.data import MarketData
from zoo.equations._covariance import pairs_of
from zoo.equations._priors import CORRELATION, POSITIVE, REAL, Parameter, Prior, Values

# Quotes as a panel: buckets of moneyness and maturity, followed through time.


def panel(
    data: MarketData, delta_edges: Sequence[float], day_edges: Sequence[float]
) -> pd.DataFrame:
    """Each quote's place in the panel.

    A bucket may hold several quotes on one date. They belong to different *series*: the first to
    expire, and nearest the bucket's middle, to the bucket's first series, and so on.

    Returns
    -------
    DataFrame
        `bucket` is a categorical of the buckets in use, and `date` the position among the dates.
        `row` numbers the sets of one date's first quotes, second quotes, and so on. `previous` is
        the series' last quote, `gap` dates earlier; the first of a series has itself and 0.
    """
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
    return table[["bucket", "date", "row", "previous", "gap"]]


# The parameters of surface errors.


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


# The choice of how quoted prices scatter around model prices, and its parameters.


_KINDS = ("vega", "log", "price", "surface")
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
        spread and have fat tails. They suit real quotes, and take none of the next four options.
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
        if self.kind not in _KINDS:
            raise ValueError(f"errors must be one of {', '.join(_KINDS)}, not {self.kind!r}")
        if self.regression and self.kind != "price":
            raise ValueError('An intercept and slope need the error kind "price"')
        if self.covariance not in _COVARIANCES:
            raise ValueError(f"covariance must be one of {', '.join(_COVARIANCES)}")
        if self.kind == "surface" and (
            self.student_t or self.persistent or self.covariance != "common"
        ):
            raise ValueError(
                "Surface errors are already Student-t, persistent and correlated. Leave out "
                "student_t, persistent and covariance."
            )
        usual = _COARSE_EDGES if self.covariance == "full" else _EDGES
        for name, end in {"delta_edges": 1, "day_edges": math.inf}.items():
            given = getattr(self, name)
            edges = tuple(map(float, usual[name] if given is None else given))
            if not all(low < high for low, high in pairwise([0, *edges, end])):
                raise ValueError(f"{name} must increase, strictly between 0 and {end}")
            object.__setattr__(self, name, edges)


def is_in_vegas(errors: Errors) -> bool:
    return errors.kind in ("vega", "surface")


def persists(errors: Errors) -> bool:
    """Whether an error depends on those of earlier dates."""
    return errors.persistent or errors.kind == "surface"


def is_used(parameter: Parameter, data: MarketData) -> bool:
    """Whether the data's quotes say anything of one of the `error_parameters`."""
    if parameter is SPREAD_SHARE:
        return bool((data.quotes["ask"] > data.quotes["bid"]).any())
    return not data.quotes.empty


def panel_of(errors: Errors, data: MarketData) -> pd.DataFrame:
    """The `panel` of the quotes in this error model's buckets."""
    return panel(data, errors.delta_edges or (), errors.day_edges or ())


def buckets_of(errors: Errors, data: MarketData) -> tuple[str, ...]:
    """The names of those that hold a quote."""
    return tuple(panel_of(errors, data)["bucket"].cat.categories)


def parameters_of_quotes(errors: Errors, data: MarketData) -> list[Parameter]:
    """The `error_parameters` for the quotes in the data, which must suit the error model."""
    buckets = buckets_of(errors, data)
    if len(data.quotes) and errors.covariance == "full" and len(buckets) < 2:
        raise ValueError("A full covariance needs quotes in two buckets or more")
    return error_parameters(errors, data.prices.iloc[0], buckets)


def error_parameters(
    errors: Errors, price: float, buckets: tuple[str, ...] = ()
) -> list[Parameter]:
    """The error model's parameters, for an asset of about this price and these buckets."""
    if errors.kind == "surface":
        return list(SURFACE_PARAMETERS)
    # A power of ten, so that the priors do not move with the sample.
    unit = 10.0 ** round(math.log10(price))
    meaning, typical = {
        "vega": ("volatility", 0.01),
        "log": ("log price", 0.1),
        "price": ("price", unit / 1000),
    }[errors.kind]
    records, uniform = [], Prior("Uniform", lower=-1, upper=1)
    if errors.student_t:
        df = Prior("Gamma", alpha=2, beta=0.1)
        records.append(Parameter("error_df", "pricing errors' degrees of freedom", POSITIVE, df))
    if errors.regression:
        intercept = Prior("Normal", mu=0, sigma=unit / 100)
        slope = Prior("LogNormal", mu=0, sigma=0.25)
        records.append(Parameter("intercept", "of quotes on model prices", REAL, intercept))
        records.append(Parameter("slope", "of quotes on model prices", POSITIVE, slope))
    if errors.persistent:
        about = "pricing errors' persistence"
        records.append(Parameter("error_ar", about, CORRELATION, uniform))
    scale = Prior("LogNormal", mu=round(math.log(typical), 1), sigma=1.5)
    labels = None if errors.covariance == "common" else ("bucket", buckets)
    records.append(
        Parameter("error_scale", f"pricing error, in {meaning}", POSITIVE, scale, labels=labels)
    )
    if errors.covariance == "full":
        pairs = "bucket_pair", pairs_of(buckets)
        records.append(
            Parameter("error_partial", "partial correlation", CORRELATION, uniform, labels=pairs)
        )
    return records


def centre_of_quotes(errors: Errors, price: Tensor, p: Values) -> Tensor:
    """The median quote, given the model's price."""
    return p.intercept + p.slope * price if errors.regression else price
