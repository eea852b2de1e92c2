"""Checks of the arguments that all models share."""

from numbers import Real

import numpy as np

from zoo.data import MIN_PRICES, DataError, MarketData, require_market
from zoo.equations.factors import Law
from zoo.equations.observations import Errors, informative

MAX_DATES, MAX_QUOTES = 100_000, 2_000_000


def check_data(data: MarketData, dt: float | None) -> None:
    require_market(data)
    if len(data.prices) < MIN_PRICES:
        raise DataError(
            f"A model needs prices on {MIN_PRICES} dates at least, and these data have "
            f"{len(data.prices)}. Pass a longer history as prices."
        )
    if len(data.prices) > MAX_DATES or len(data.quotes) > MAX_QUOTES:
        raise DataError(
            f"A model takes up to {MAX_DATES:,} dates and {MAX_QUOTES:,} quotes, and these data "
            f"have {len(data.prices):,} and {len(data.quotes):,}. Thin them with select, as with "
            "per_expiry=5 or every='W-WED'."
        )
    if not data.returns[informative(data)].any():
        raise DataError("The price never changes, stale runs aside, so there is no volatility")
    if dt is not None and not (isinstance(dt, Real) and 0 < dt < np.inf):
        raise ValueError(f"dt must be a positive number of years, such as 1 / 252, not {dt!r}")


def chosen_transition(law: Law, transition: str | None) -> str:
    transition = law.default_transition if transition is None else transition
    if transition not in law.transitions:
        raise ValueError(
            f"transition must be one of {', '.join(law.transitions)}, not {transition!r}"
        )
    return transition


def as_errors(errors: Errors | str) -> Errors:
    return errors if isinstance(errors, Errors) else Errors(errors)
