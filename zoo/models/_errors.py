"""How quoted prices scatter around model prices."""

import math
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from zoo.models._evaluate import Tensor
from zoo.models._priors import POSITIVE, REAL, Parameter, Prior, Values

_KINDS = ("vega", "log", "price")


@dataclass(frozen=True)
class Errors:
    """A model of pricing errors. A kind's name alone stands for ``Errors(kind)``.

    Whatever the kind, the likelihood is a density of the quoted prices, so fits compare.

    Parameters
    ----------
    kind : {"vega", "log", "price"}
        What has a constant `error_scale`: the price error over the quote's vega (about an error
        in implied volatility), the error in log price, or the error in price.
    student_t : bool
        Student-t errors with `error_df` degrees of freedom, instead of normal ones.
    regression : bool
        For "price" only: centre quotes on ``intercept + slope * model price`` (Forbes et al.).

    Examples
    --------
    >>> Errors("log", student_t=True).kind
    'log'
    """

    kind: str = "vega"
    student_t: bool = False
    regression: bool = False

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise ValueError(f"errors must be one of {', '.join(_KINDS)}, not {self.kind!r}")
        if self.regression and self.kind != "price":
            raise ValueError('An intercept and slope need the error kind "price"')


def error_parameters(errors: Errors, forward: float) -> list[Parameter]:
    """The error model's parameters, for an asset whose forward is of about this size."""
    # A power of ten, so that the priors do not move with the sample.
    unit = 10.0 ** round(math.log10(forward))
    meaning, typical = {
        "vega": ("volatility", 0.01),
        "log": ("log price", 0.1),
        "price": ("price", unit / 1000),
    }[errors.kind]
    scale = Prior("LogNormal", mu=round(math.log(typical), 1), sigma=1.5)
    records = [Parameter("error_scale", f"pricing error, in {meaning}", POSITIVE, scale)]
    if errors.student_t:
        df = Prior("Gamma", alpha=2, beta=0.1)
        records.append(Parameter("error_df", "pricing errors' degrees of freedom", POSITIVE, df))
    if errors.regression:
        intercept = Prior("Normal", mu=0, sigma=unit / 100)
        slope = Prior("LogNormal", mu=0, sigma=0.25)
        records.append(Parameter("intercept", "of quotes on model prices", REAL, intercept))
        records.append(Parameter("slope", "of quotes on model prices", POSITIVE, slope))
    return records


def centre_of_quotes(errors: Errors, price: Tensor, p: Values) -> Tensor:
    """The median quote, given the model's price."""
    return p.intercept + p.slope * price if errors.regression else price


def _location_and_scale(
    errors: Errors, price: Tensor, vega: Tensor, p: Values
) -> tuple[Tensor, Tensor]:
    if errors.kind == "log":
        # The floor lies under the pricer's accuracy. It keeps the log and its gradient finite.
        return pt.log(price + 1e-12 * vega), p.error_scale
    scale = p.error_scale * vega if errors.kind == "vega" else p.error_scale
    return centre_of_quotes(errors, price, p), scale


def _log_student_t(df: Tensor, location: Tensor, scale: Tensor, size: Tensor) -> Tensor:
    return pt.exp(pm.StudentT.dist(df, mu=location, sigma=scale, size=size))


def observe_prices(errors: Errors, quoted: Tensor, price: Tensor, vega: Tensor, p: Values) -> None:
    """Add the quotes to the current model."""
    location, scale = _location_and_scale(errors, price, vega, p)
    common: dict[str, Any] = {"observed": quoted, "dims": "quote"}
    if errors.student_t and errors.kind == "log":
        pm.CustomDist("quotes", p.error_df, location, scale, dist=_log_student_t, **common)
    elif errors.student_t:
        pm.StudentT("quotes", p.error_df, mu=location, sigma=scale, **common)
    else:
        (pm.LogNormal if errors.kind == "log" else pm.Normal)("quotes", location, scale, **common)


def price_shocks(errors: Errors, quoted: Tensor, price: Tensor, vega: Tensor, p: Values) -> Tensor:
    """Pricing errors scaled so that ``-shock^2 / 2`` is the log likelihood, up to its constant."""
    location, scale = _location_and_scale(errors, price, vega, p)
    error = ((pt.log(quoted) if errors.kind == "log" else quoted) - location) / scale
    if errors.student_t:
        return pt.sign(error) * pt.sqrt((p.error_df + 1) * pt.log1p(error**2 / p.error_df))
    return error
