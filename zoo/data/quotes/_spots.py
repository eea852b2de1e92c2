"""The underlying in a table of quotes: its spot, its futures and its roots."""

import re

import numpy as np
import pandas as pd

from zoo.data._schema import MIN_PRICES, DataError, Unsettled, counted, dated, starts
from zoo.data.contents import closed_days
from zoo.data.tables import FAMILIES, INDEX_NAMES, KNOWN, SYNONYMS, UNNAMED, Table

# The underlying's price in a table of quotes: its spot, told apart from its futures.


_SPOT_DRIFT = 0.02  # while a vendor takes one date's snapshot
_DAYS_RANGE = 0.3  # over a whole day of trades
_LEAST_BASIS = 1e-3  # between a date's first and last future


def has_spot(table: Table) -> bool:
    return table.find_numbers("spot") is not None or table.find_numbers("spot_bid") is not None


def levels(table: Table, date: np.ndarray, expiry: np.ndarray) -> dict[str, np.ndarray]:
    """The ``spot``, and the price of each expiry's ``future``, where the table has them."""
    named = (table.named(table.keys[column]) for column in table.candidates("spot"))
    columns = [x for x in named if x is not None and table.has_numbers(x)]
    spot = next((x for x in columns if (table.numbers(x) > 0).any()), None)
    found = {} if spot is None else {"spot": table.numbers(spot)}
    sides = [table.find_numbers(role) for role in ("spot_bid", "spot_ask")]
    if spot is None and (both := [table.numbers(x) for x in sides if x is not None]):
        found["spot"] = np.mean(both, axis=0)
    if (future := table.find_numbers("future")) is not None:
        return found | {"future": table.numbers(future)}
    if spot is None:
        return found
    if table.is_named("spot") or table.keys[spot] in INDEX_NAMES:
        names = (name for name in SYNONYMS["spot"] if name not in (*INDEX_NAMES, table.keys[spot]))
        other = table.named(*names)
        if other is not None and table.has_numbers(other):
            found["other_spot"] = table.numbers(other)
        return found
    return found | _if_futures(table, spot, pd.DataFrame({"date": date, "expiry": expiry} | found))


def _if_futures(table: Table, column: int, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """What is called the underlying's price may be that of each expiry's future."""
    if rows["date"].iloc[starts(rows["date"], rows["spot"])].is_unique:
        return {}
    chains = rows.groupby(["date", "expiry"])["spot"].median().dropna()
    if not _follow_the_expiry(chains):
        return {}
    nearest = rows["date"].map(chains.groupby("date").first()).to_numpy()
    problem = f"In {table.name}, {table.label(column)!r} differs by expiry, as futures do."
    for other, name in enumerate(table.keys):
        if name in KNOWN or (name != "index" and re.fullmatch(UNNAMED, name)):
            continue
        if (
            table.has_numbers(other)
            and np.nanmedian(np.abs(table.numbers(other) / nearest - 1)) < 0.02
        ):
            raise Unsettled(
                f"{problem} If the column {table.label(other)!r} is the spot, pass",
                columns={"spot": table.label(other)},
            )
    table.ledger.note(
        f"{problem} The nearest one stands for the spot. Its returns jump where it changes, so "
        "pass the spot's own prices."
    )
    return {"spot": nearest, "future": rows["spot"].to_numpy()}


def _follow_the_expiry(chains: pd.Series) -> bool:
    """Whether a price by date and expiry steps the same way too often for a drift in time."""
    logs = np.log(chains[chains > 0]).groupby("date")
    steps = np.sign(logs.diff().dropna())
    is_wide = (logs.max() - logs.min())[logs.size() > 1].median() > _LEAST_BASIS
    return bool(is_wide and len(steps) >= 3 and abs(steps.sum()) > 2.5 * np.sqrt(len(steps)) - 1.5)


def with_futures(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep a ``future`` only if it is each expiry's own. A second price beside the spot may be."""
    for name in (x for x in ("future", "other_spot") if x in rows):
        chains = rows.groupby(["date", "expiry"])[name].median().dropna()
        by_date = chains.groupby("date")
        is_own = (by_date.nunique() == by_date.size()).mean() > 0.5
        if is_own and (name == "future" or by_date.size().max() > 1):
            return rows.assign(future=rows[name])
    return rows.drop(columns="future", errors="ignore")


def without_copied_spot(table: Table, rows: pd.DataFrame, has_prices: bool) -> pd.DataFrame:
    """One spot cannot be that of many dates."""
    if "spot" not in rows or rows["spot"].min() != rows["spot"].max():
        return rows
    count = rows["date"].nunique()
    if "spot" in table.options.supply and count > 1:
        raise DataError(
            f"One spot was supplied, but {table.name} has {count:,} dates. Pass prices for those "
            "dates instead."
        )
    if count < MIN_PRICES:
        return rows
    advice = "The prices are used instead." if has_prices else "Pass prices for those dates."
    table.ledger.note(f"The quotes have the same spot on all their {count:,} dates. {advice}")
    return rows.drop(columns="spot") if has_prices else rows


def prices_from_spot(table: Table, quotes: pd.DataFrame) -> pd.Series:
    """One price per date from the spot column, which is good even where the quote is not."""
    if "spot" not in quotes:
        raise DataError(
            f"No prices for the underlying: pass prices, or add a 'spot' column to {table.name}. "
            f"Its columns are {table.listing()}."
        )
    is_intraday = "trade" in quotes
    rows = quotes[["row", "date", "spot", *["time"] * (is_intraday and "time" in quotes)]]
    if (distinct := rows.iloc[starts(rows["date"], rows["spot"])])["date"].is_unique:
        rows = distinct
    rows = rows[rows["date"].notna() & (rows["spot"] > 0)]
    if rows.empty:
        raise DataError(f"No row of {table.name} has both a date and a spot.")
    _require_one_level(table, rows, _DAYS_RANGE if is_intraday else _SPOT_DRIFT)
    spots = rows.groupby("date")["spot"]
    if "time" in rows:
        latest = rows.sort_values("time", kind="stable", na_position="first")
        closes, which = latest.groupby("date")["spot"].last(), ", at each date's last trade"
    elif (spots.max() > spots.min()).any():
        closes, which = spots.median(), ", at each date's median"
    else:
        closes, which = spots.min(), ""
    table.ledger.note(f"Prices are the quotes' spot{which}.")
    if len(closes) < MIN_PRICES:
        table.ledger.note("That gives too few dates to fit a model. Pass prices as well.")
    prices = dated("price", closes.index, closes)
    return prices[~closed_days(prices, table.ledger)]


def _require_one_level(table: Table, rows: pd.DataFrame, drift: float) -> None:
    spots = rows.groupby("date")["spot"]
    if not (spots.max() > spots.min() * (1 + drift)).any():
        return
    astray = (rows["spot"] / spots.transform("median") - 1).abs() > drift
    if (apart := astray.groupby(rows["date"]).mean() > 0.2).any():
        date = apart.idxmax()
        ends = rows.loc[[spots.idxmin()[date], spots.idxmax()[date]], "row"]
        raise DataError(
            f"{table.place(*sorted(ends))}: the spot differs within {date:%Y-%m-%d}. Keep one "
            "underlying, and pass its closes as prices."
        )


# Keeping to European options, and to one kind of them for each expiry.


_FEW = 0.2


def european(table: Table, rows: pd.DataFrame) -> None:
    """Refuse American contracts, unless the user accepts them."""
    if "american" not in rows or not (count := int(rows["american"].eq(True).sum())):
        return
    if not table.options.american:
        raise DataError(
            f"{table.name} has {counted(count, 'quote')} of American options, which the models do "
            "not price. To take them as European, pass american=True, and keep to those out of "
            "the money, whose early exercise is worth least."
        )
    table.ledger.note(
        "American options are taken as European. That overstates their volatilities, and biases "
        "any forward from put-call parity."
    )


def second_roots(rows: pd.DataFrame) -> pd.Series | bool:
    """Where SPX and SPXW share an expiry, flag the first, which does not settle at the close.

    If those at the close are only a few strays, flag them instead.
    """
    chain = [rows["date"], rows["expiry"]]
    if "root" in rows and rows["root"].nunique() > 1 and rows["root"].isin(FAMILIES).any():
        at_close = rows["root"].isin(FAMILIES)
    elif "settles" in rows and rows["settles"].nunique() > 1:
        at_close = ~(rows["settles"] < rows["settles"].groupby(chain).transform("max") - 1)
    else:
        return False
    share = at_close.groupby(chain).transform("mean")
    return (at_close & (share < _FEW)) | (~at_close & (share >= _FEW))
