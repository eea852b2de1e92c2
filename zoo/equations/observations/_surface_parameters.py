"""The parameters of surface errors."""

from collections.abc import Mapping
from math import exp, log
from typing import Any

from zoo.equations._priors import Parameter, Prior
from zoo.equations._values import POSITIVE, REAL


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
