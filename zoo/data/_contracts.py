"""Options that a user asks to have priced."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoo.data._ahead import latest_forwards
from zoo.data._errors import DataError
from zoo.data._market import MarketData


def last_contracts(data: MarketData, given: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """The contracts on the data's last date, with the columns of `MarketData.quotes` for them."""
    if not isinstance(given, pd.DataFrame | Mapping):
        raise TypeError("contracts must be a DataFrame or a dict, with strike and expiry or days")
    if isinstance(given, Mapping):
        is_single = not any(map(np.ndim, given.values()))
        given = pd.DataFrame(given, index=[0] if is_single else None)
    if "strike" not in given or not {"expiry", "days"} & set(given) or given.empty:
        raise DataError("contracts needs rows with a strike, and an expiry or the days to it")
    date = data.prices.index[-1]
    if "expiry" in given:
        expiry = pd.to_datetime(given["expiry"]).dt.tz_localize(None)
    else:
        expiry = date + pd.to_timedelta(_positive(given, "days"), unit="D")
    maturity = (expiry - date) / pd.Timedelta(days=365)
    # A quoted expiry may settle at another time of day than the quotes have.
    quoted = data.quotes[data.quotes["date"] == date].groupby("expiry")["maturity"].min()
    maturity = maturity.mask(expiry.isin(quoted.index), quoted.reindex(expiry).to_numpy())
    if not (maturity > 0).all():
        raise DataError(f"Every expiry must be after the date of the prices, {date:%Y-%m-%d}")
    kind = given.get("type", pd.Series("call", given.index)).astype("str").str.lower()
    if not kind.isin(["call", "put"]).all():
        raise DataError('The type of each contract must be "call" or "put"')
    terms = {"date": date, "expiry": expiry, "strike": _positive(given, "strike"), "type": kind}
    options = pd.DataFrame(terms | {"maturity": maturity})
    usual = latest_forwards(data, options)
    for name, values in zip(("forward", "discount"), usual, strict=True):
        options[name] = _positive(given, name) if name in given else values
    return options


def _positive(given: pd.DataFrame, name: str) -> pd.Series:
    values = pd.to_numeric(given[name], errors="coerce").astype(float)
    if not ((values > 0) & np.isfinite(values)).all():
        raise DataError(f"The {name} of each contract must be a positive number")
    return values
