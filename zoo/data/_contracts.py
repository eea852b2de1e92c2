"""Options that a user asks to have priced."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zoo.data._forwards import latest_forwards, net_spots, require_forwards, spots
from zoo.data._market import MarketData
from zoo.data._schema import RATES, DataError, Ledger, Unsettled
from zoo.data.quotes import AT_FORWARD, LEVELS, parse_contracts
from zoo.data.tables import SYNONYMS, Options, Table, key

_DECIMALS = dict.fromkeys(["rate", "dividend_yield"], "decimal")


def last_contracts(
    data: MarketData, given: pd.DataFrame | Mapping[str, Any] | list[dict[str, Any]]
) -> pd.DataFrame:
    """The contracts on the data's last date, with the columns of `MarketData.quotes` for them."""
    if isinstance(given, list) and all(isinstance(each, Mapping) for each in given):
        given = pd.DataFrame(given)
    if not isinstance(given, pd.DataFrame | Mapping):
        raise TypeError("contracts must be a DataFrame or a dict, with strike and expiry or days")
    if isinstance(given, Mapping):
        is_single = not any(map(np.ndim, given.values()))
        given = pd.DataFrame(given, index=[0] if is_single else None)
    if given.empty:
        raise DataError("contracts needs rows with a strike, and an expiry or the days to it")
    date = data.prices.index[-1]
    try:
        rows = parse_contracts(_as_table(given, date))
    except DataError as error:
        # The reader's remedy would be one of its own arguments.
        if not (isinstance(error, Unsettled) or "dayfirst=" in str(error)):
            raise
        problem = str(error).split(". ")[0]
        raise DataError(f"{problem}. Write an expiry as YYYY-MM-DD, or give the 'days'.") from None
    if (is_other := rows["date"] != date).any():
        raise DataError(
            f"The contracts' date is {rows['date'][is_other].iloc[0].date()}, but prices are for "
            f"{date:%Y-%m-%d}, the last date of the fit or of new_data. Leave that column out."
        )
    options = rows[["date", "expiry", "strike", "type"]].astype({"type": "str"})
    options["maturity"] = _maturities(data, rows)
    for name in ("strike", *LEVELS):
        if name in rows and not (rows[name] > 0).all():
            raise DataError(f"The {name} of each contract must be a positive number")
    if "spot" in rows:
        options["spot"] = rows["spot"]
    options["forward"], options["discount"] = _forwards(data, options, rows)
    require_forwards(data, options)
    if "is_relative" in rows:
        options["strike"] *= spots(data, options)
    options["strike"] = options["strike"].mask(options["strike"] == AT_FORWARD, options["forward"])
    return options.set_axis(given.index)


def _as_table(given: pd.DataFrame, date: pd.Timestamp) -> Table:
    """With a date, and with the word that days and years to expiry may have fractions."""
    cells, labels = given.reset_index(drop=True), {key(label): str(label) for label in given}
    if not labels.keys() & set(SYNONYMS["date"]) - set(SYNONYMS["time"]):
        cells = cells.assign(date=date)
    counts = {x: labels[y] for x in ("days", "maturity") for y in SYNONYMS[x] if y in labels}
    numbers = [(x, y) for x, y in counts.items() if y in given.select_dtypes("number")]
    has_dates = labels.keys() & set(SYNONYMS["expiry"]) - {"maturity"}
    options = Options(columns={} if has_dates else dict(numbers[:1]), units=_DECIMALS)
    ledger, overlong = Ledger(), np.zeros(len(cells), bool)
    cells.index += ledger.origin("the contracts", has_lines=False)
    return Table("quotes", "the contracts", cells, overlong, options, ledger, None, False, [*given])


def _maturities(data: MarketData, rows: pd.DataFrame) -> pd.Series:
    """An option settles at the time of day that its quotes do, unless the contract has its own."""
    date, chains = data.prices.index[-1], data.forwards
    days, chains = (rows["expiry"] - date).dt.days, chains[chains["date"] == date]
    quoted = (365 * chains["maturity"] - (chains["expiry"] - date).dt.days).round(9)
    gap = rows["expiry"].map(quoted.set_axis(chains["expiry"]))
    own = rows["gap"] if "gap" in rows else 0 * days
    at_the_close = max([0, *quoted])
    if "days" in rows or "time" in rows:
        gap = own
    elif "settles" in rows:
        gap = gap.where((gap < at_the_close) == (own < 0))
    gap = gap.fillna(at_the_close + own)
    if not (days + gap > 0).all():
        raise DataError(
            f"Every expiry must be a date after the date of the prices, {date:%Y-%m-%d}. For an "
            "option that expires later on that day, give the 'time' now and its 'expiry_time', or "
            "its 'days' as a fraction."
        )
    return (days + gap) / 365


def _forwards(
    data: MarketData, options: pd.DataFrame, rows: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The contracts' own, or those that their rates or else the data give."""
    for name in ("rate", "dividend_yield"):
        if name in rows and rows[name].isna().any():
            raise DataError(f"The {name} of each contract must be a number, such as 0.02")
    maturity, spot = options["maturity"].to_numpy(), spots(data, options)
    forward, discount = latest_forwards(data, options)
    if "rate" in rows:
        own = np.exp(-rows["rate"].to_numpy() * maturity)
        if data.rates.empty and data.forwards.empty:
            rates = pd.DataFrame([[data.prices.index[-1], "rate", 0.0, 0.0]], columns=list(RATES))
            forward = latest_forwards(replace(data, rates=rates), options)[0]
        # The yield stays as it is, unless the data know no interest and their basis holds some.
        if (
            len(data.rates)
            or np.any(discount != 1)
            or np.allclose(forward, net_spots(data, options))
        ):
            forward = forward * discount / own
        discount = own
    if "discount" in rows:
        _require_same(rows, "discount", "rate", discount)
        discount = rows["discount"].to_numpy()
    if "dividend_yield" in rows:
        forward = spot * np.exp(-rows["dividend_yield"].to_numpy() * maturity) / discount
    if "forward" in rows:
        _require_same(rows, "forward", "dividend_yield", forward)
        forward = rows["forward"].to_numpy()
    return forward, discount


def _require_same(rows: pd.DataFrame, name: str, other: str, implied: np.ndarray) -> None:
    if other in rows and not np.allclose(rows[name], implied, rtol=1e-4):
        raise DataError(f"The contracts' {name} and {other} disagree. Give one of them.")
