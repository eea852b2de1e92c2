"""The tables with one row per date: prices, returns, the volatility index and dividends."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from zoo.data._errors import DataError, Unsettled, counted
from zoo.data._schema import MIN_PRICES, dated
from zoo.data.contents._closures import closed_days, is_idle
from zoo.data.contents._returns import log_returns, price_index
from zoo.data.contents._underlying import one_underlying
from zoo.data.contents._units import look_like_returns, volatilities
from zoo.data.tables import UNNAMED, Table, drop_duplicates, gather, key

_ONE_A_DAY = "Give one row per date, for one underlying."
_RANGES = ("open", "high", "low", "volume")


def named_returns(tables: list[Table]) -> bool:
    """Whether tables that were passed as prices hold returns instead, and say so."""
    roles = ("close", "adjusted", "spot")
    return all(
        table.find("returns") is not None and all(table.find(role) is None for role in roles)
        for table in tables
    )


def _whose(table: Table) -> dict[str, np.ndarray | pd.Categorical]:
    return {} if (names := table.underlyings()) is None else {"underlying": names}


def _ranges(table: Table) -> dict[str, np.ndarray]:
    """Any columns that show whether the market traded. Nothing fails for the sake of these."""
    found = {}
    for role in _RANGES:
        with suppress(DataError):
            if (column := table.find_numbers(role)) is not None:
                found[role] = table.numbers(column)
    return found


def _rows(
    tables: list[Table], values: Callable[[Table, int, np.ndarray], np.ndarray]
) -> pd.DataFrame:
    """``date`` and ``value`` for one underlying. `values` gets the date's column and the dates."""
    parts = []
    for table in tables:
        (dates,) = table.dates(column := table.date_column())
        others = _whose(table) | (_ranges(table) if table.source == "prices" else {})
        parts.append(table.frame(date=dates, value=values(table, column, dates), **others))
    return one_underlying(tables[0], gather(parts))


def read_prices(tables: list[Table], chosen: str | None, with_quotes: bool) -> pd.Series:
    def values(table: Table, date: int, dates: np.ndarray) -> np.ndarray:
        column = _price_column(table, date, chosen, with_quotes)
        numbers = table.numbers(column)
        if look_like_returns(numbers[np.argsort(dates, kind="stable")]):
            raise DataError(
                f"In {table.name}, {table.label(column)!r} looks like returns, not prices. If so, "
                "pass it with returns=... instead."
            )
        return numbers

    table = tables[0]
    rows = _clean(table, _rows(tables, values))
    prices = dated("price", rows["date"], rows["value"])
    closed = closed_days(prices, table.ledger, is_idle(rows).to_numpy())
    return _enough(table, prices[table.ledger.record("prices", rows, {"market closed": closed})])


def read_returns(tables: list[Table]) -> pd.Series:
    """An index of prices with these returns."""

    def values(table: Table, date: int, dates: np.ndarray) -> np.ndarray:
        column = value_column(table, [date], ("returns",), "return")
        return log_returns(table, column, dates)

    given = _rows(tables, values)
    rows = _clean(tables[0], given, positive=False)
    returns = _enough(tables[0], dated("return", rows["date"], rows["value"]), "returns")
    tables[0].ledger.note("The prices are an index made from the returns, starting at 100.")
    return price_index(returns, given["date"])


def read_vix(tables: list[Table], dates: pd.DatetimeIndex) -> pd.Series:
    def values(table: Table, date: int, _: np.ndarray) -> np.ndarray:
        column = value_column(table, [date], ("vix", "close", "adjusted"), "vix")
        return volatilities(table, column, "vix")

    table = tables[0]
    rows = _clean(table, _rows(tables, values))
    astray = np.abs(np.log(rows["value"] / rows["value"].median())) > np.log(20)
    if astray.mean() < 0.05:
        rows = table.ledger.drop("vix", rows, {"far from all other values": astray})
    if rows["value"].max() > 50 * rows["value"].min():
        extremes = rows.loc[[rows["value"].idxmin(), rows["value"].idxmax()], "row"]
        raise DataError(
            f"{table.place(*extremes)}: the values are over 50 times apart. "
            "Give them all in index points or all as decimals."
        )
    rows = table.ledger.drop("vix", rows, {"no price on that date": ~rows["date"].isin(dates)})
    if rows.empty:
        raise DataError(f"No row of {table.name} can be used.{table.ledger.explain('vix')}")
    return dated("vix", rows["date"], rows["value"])


def read_dividends(tables: list[Table], prices: pd.Series) -> pd.Series:
    """Cash amounts by ex-date. Two payments that go ex on one date are added."""
    parts = []
    for table in tables:
        date = table.named("exdate", "exdividenddate", "exdivdate")
        if table.is_named("expiry") or table.is_named("date"):  # the first also goes by "exdate"
            date = table.find("expiry" if table.is_named("expiry") else "date")
        date = table.date_column() if date is None else date
        column = value_column(table, [date], ("dividend",), "dividend")
        parts.append(
            table.frame(date=table.dates(date)[0], amount=table.numbers(column), **_whose(table))
        )
    rows, table = one_underlying(tables[0], gather(parts)), tables[0]
    faults = {
        "unreadable date": rows["date"].isna(),
        "missing or unreadable value": rows["amount"].isna(),
        "non-positive value": rows["amount"] <= 0,
    }
    rows = table.ledger.drop("dividends", rows, faults)
    rows = table.ledger.drop("dividends", rows, {"duplicate": rows.duplicated(["date", "amount"])})
    amounts = rows.groupby("date")["amount"].sum()
    if amounts.empty:
        raise DataError(f"No row of {table.name} can be used.{table.ledger.explain('dividends')}")
    if (amounts > prices.asof(amounts.index).fillna(prices.iloc[0]) / 2).any():
        raise DataError(
            f"A dividend in {table.name} is over half the price. Use the price's units."
        )
    _note_early_end(table, amounts.index, prices.index[-1])
    table.ledger.note("Returns include the cash dividends, so the prices must not be adjusted.")
    return dated("dividend", amounts.index, amounts)


def _note_early_end(table: Table, paid: pd.DatetimeIndex, last_price: pd.Timestamp) -> None:
    longest = np.diff(paid).max() if len(paid) > 1 else np.timedelta64(366, "D")
    if last_price - paid[-1] > 2 * longest:
        table.ledger.note(
            f"The dividends end on {paid[-1]:%Y-%m-%d}, long before the prices. None is taken to "
            "follow."
        )


def _price_column(table: Table, date: int, chosen: str | None, with_quotes: bool) -> int:
    if chosen is not None:
        column = table.named(key(chosen))
        if column is None:
            raise DataError(
                f"price_column={chosen!r} is not in {table.name}, whose columns are "
                f"{table.listing()}."
            )
        return column
    for role in filter(table.is_named, ("close", "adjusted")):
        if (column := table.find_numbers(role)) is not None:
            return column
    # Adjusted closes give the better returns, but strikes refer to the price as traded.
    roles = ("close", "adjusted") if with_quotes else ("adjusted", "close")
    column = value_column(table, [date], (*roles, "spot"), "price_column")
    if all(table.find_numbers(role) is not None for role in roles):
        table.ledger.note(f"Prices are the column {table.label(column)!r} of {table.name}.")
    return column


def value_column(table: Table, taken: list[int], roles: tuple[str, ...], name: str) -> int:
    """The column with a known name, else the only one with numbers. The user calls it `name`."""
    for role in roles:
        if (column := table.find_numbers(role)) is not None:
            return column
    # If the right column is there but blank, a neighbour such as "open" must not stand in for it.
    blank = any(table.find(role) is not None for role in roles)
    candidates = [
        column
        for column in range(table.cells.shape[1])
        if column not in taken
        and not re.fullmatch(f"{UNNAMED}|volume|secid", table.keys[column])
        and table.has_numbers(column)
    ]
    if blank or not candidates:
        raise DataError(
            f"Found no numbers for the {table.source} in {table.name}, which has "
            f"{counted(len(table.cells), 'row')} and the columns {table.listing()}."
        )
    if len(candidates) > 1:
        problem = (
            f"In {table.name}, any of the columns {table.listing(candidates)} could hold the "
            f"{table.source}. Choose one, as with"
        )
        likeliest = max(candidates, key=lambda column: "clos" in table.keys[column])
        if name == "price_column":
            raise Unsettled(problem, price_column=table.label(likeliest))
        raise Unsettled(problem, columns={name: table.label(likeliest)})
    return candidates[0]


def _clean(table: Table, rows: pd.DataFrame, positive: bool = True) -> pd.DataFrame:
    faults = {
        "unreadable date": rows["date"].isna(),
        "missing or unreadable value": np.isnan(rows["value"]),
        "non-positive value": (rows["value"] <= 0) & positive,
    }
    rows = table.ledger.drop(table.source, rows, faults)
    return drop_duplicates(table, rows, ["date"], ["value"], _ONE_A_DAY).sort_values("date")


def _enough(table: Table, prices: pd.Series, noun: str = "prices") -> pd.Series:
    if len(prices) < MIN_PRICES:
        raise DataError(
            f"Found {noun} on {counted(len(prices), 'date')} in {table.name}, and at least "
            f"{MIN_PRICES} are needed.{table.ledger.explain(table.source)}"
        )
    return prices
