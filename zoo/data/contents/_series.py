"""The tables with one row per date: prices, returns, the volatility index and rates."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from zoo.data._errors import DataError, counted
from zoo.data._runs import starts
from zoo.data._schema import MIN_PRICES, dated
from zoo.data.contents._returns import log_returns, price_index
from zoo.data.contents._underlying import one_underlying
from zoo.data.contents._units import interest_rates, look_like_returns, volatilities
from zoo.data.tables import Table, drop_duplicates, gather, key

_ONE_A_DAY = "Give one row per date, for one underlying."
_SPOT_DRIFT = 0.02  # while a vendor takes one date's snapshot


def named_returns(tables: list[Table]) -> bool:
    """Whether tables that were passed as prices hold returns instead, and say so."""
    roles = ("close", "adjusted", "spot")
    return all(
        table.find("returns") is not None and all(table.find(role) is None for role in roles)
        for table in tables
    )


def _whose(table: Table) -> dict[str, pd.Categorical]:
    return {} if (names := table.underlyings()) is None else {"underlying": names}


def _rows(
    tables: list[Table], values: Callable[[Table, int, np.ndarray], np.ndarray]
) -> pd.DataFrame:
    """``date`` and ``value`` for one underlying. `values` gets the date's column and the dates."""
    parts = []
    for table in tables:
        (dates,) = table.dates(column := table.date_column())
        parts.append(table.frame(date=dates, value=values(table, column, dates), **_whose(table)))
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

    rows = _clean(tables[0], _rows(tables, values))
    return _enough(tables[0], dated("price", rows["date"], rows["value"]))


def read_returns(tables: list[Table]) -> pd.Series:
    """An index of prices with these returns."""

    def values(table: Table, date: int, dates: np.ndarray) -> np.ndarray:
        column = _value_column(
            table, [date], ("returns",), "Name it with columns={'returns': ...}."
        )
        return log_returns(table, column, dates)

    given = _rows(tables, values)
    rows = _clean(tables[0], given, positive=False)
    returns = _enough(tables[0], dated("return", rows["date"], rows["value"]), "returns")
    tables[0].ledger.note("The prices are an index made from the returns, starting at 100.")
    return price_index(returns, given["date"])


def prices_from_spot(table: Table, quotes: pd.DataFrame) -> pd.Series:
    """One price per date from the spot column, which is good even where the quote is not."""
    if "spot" not in quotes:
        raise DataError(
            f"No prices for the underlying: pass prices, or add a 'spot' column to {table.name}. "
            f"Its columns are {table.listing()}."
        )
    rows = quotes[["row", "date", "spot"]]
    if (distinct := rows.iloc[starts(rows["date"], rows["spot"])])["date"].is_unique:
        rows = distinct
    rows = rows[rows["date"].notna() & (rows["spot"] > 0)]
    if rows.empty:
        raise DataError(f"No row of {table.name} has both a date and a spot.")
    spots = rows.groupby("date")["spot"]
    low, high = spots.min(), spots.max()
    if (high > low * (1 + _SPOT_DRIFT)).any():
        astray = (rows["spot"] / spots.transform("median") - 1).abs() > _SPOT_DRIFT
        if (apart := astray.groupby(rows["date"]).mean() > 0.2).any():
            date = apart.idxmax()
            ends = rows.loc[[spots.idxmin()[date], spots.idxmax()[date]], "row"]
            raise DataError(
                f"{table.place(*sorted(ends))}: the spot differs within {date:%Y-%m-%d}. Keep one "
                "underlying, and pass its closes as prices."
            )
    varies = bool((high > low).any())
    table.ledger.note("Prices are the quotes' spot" + ", at each date's median" * varies + ".")
    if len(low) < MIN_PRICES:
        table.ledger.note("That gives too few dates to fit a model. Pass prices as well.")
    return dated("price", low.index, spots.median() if varies else low)


def read_vix(tables: list[Table], dates: pd.DatetimeIndex) -> pd.Series:
    def values(table: Table, date: int, _: np.ndarray) -> np.ndarray:
        roles, advice = ("vix", "close", "adjusted"), "Name it with columns={'vix': ...}."
        return volatilities(table, _value_column(table, [date], roles, advice), "vix")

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


def read_rates(tables: list[Table]) -> pd.DataFrame:
    """Decimal ``rate`` and, if given, ``dividend_yield``, indexed by sorted dates."""
    parts = []
    for table in tables:
        date, income = table.date_column(), table.find_numbers("dividend_yield")
        taken, advice = (
            [date] if income is None else [date, income],
            "Name it with columns={'rate': ...}.",
        )
        columns = {"rate": _value_column(table, taken, ("rate", "close"), advice)}
        if income is not None:
            columns["dividend_yield"] = income
        (dates,) = table.dates(date)
        parts.append(table.frame(date=dates, **interest_rates(table, columns, dates)))
    rows, table = gather(parts), tables[0]
    names = [name for name in ("rate", "dividend_yield") if name in rows]
    unreadable = {
        "unreadable date": rows["date"].isna(),
        "missing or unreadable value": rows[names].isna().all(axis=1),
    }
    rows = table.ledger.drop("rates", rows, unreadable)
    rows = drop_duplicates(table, rows, ["date"], names, "Give one rate per date.")
    return rows.set_index("date").sort_index()[names].ffill()


def read_dividends(tables: list[Table], prices: pd.Series) -> pd.Series:
    """Cash amounts by ex-date. Two payments that go ex on one date are added."""
    parts = []
    for table in tables:
        date = table.named("exdate", "exdividenddate", "exdivdate")
        date = table.date_column() if date is None else date
        column = _value_column(
            table, [date], ("dividend",), "Name it with columns={'dividend': ...}."
        )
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
    table.ledger.note("Returns include the cash dividends, so the prices must not be adjusted.")
    return dated("dividend", amounts.index, amounts)


def _price_column(table: Table, date: int, chosen: str | None, with_quotes: bool) -> int:
    if chosen is not None:
        column = table.named(key(chosen))
        if column is None:
            raise DataError(
                f"price_column={chosen!r} is not in {table.name}, whose columns are "
                f"{table.listing()}."
            )
        return column
    if "close" in table.options.columns and (column := table.find_numbers("close")) is not None:
        return column
    # Adjusted closes give the better returns, but strikes refer to the price as traded.
    roles = ("close", "adjusted") if with_quotes else ("adjusted", "close")
    advice = "Choose one with price_column=..."
    column = _value_column(table, [date], (*roles, "spot"), advice)
    if all(table.find_numbers(role) is not None for role in roles):
        table.ledger.note(f"Prices are the column {table.label(column)!r} of {table.name}.")
    return column


def _value_column(table: Table, taken: list[int], roles: tuple[str, ...], advice: str) -> int:
    """The column with a known name, else the only one with numbers."""
    for role in roles:
        if (column := table.find_numbers(role)) is not None:
            return column
    # If the right column is there but blank, a neighbour such as "open" must not stand in for it.
    blank = any(table.find(role) is not None for role in roles)
    candidates = [
        column
        for column in range(table.cells.shape[1])
        if column not in taken
        and not re.fullmatch(r"|unnamed\d+|index|volume|secid", key(table.label(column)))
        and table.has_numbers(column)
    ]
    if blank or not candidates:
        raise DataError(
            f"Found no numbers for the {table.source} in {table.name}, which has "
            f"{counted(len(table.cells), 'row')} and the columns {table.listing()}."
        )
    if len(candidates) > 1:
        raise DataError(
            f"In {table.name}, any of the columns {table.listing(candidates)} could hold the "
            f"{table.source}. {advice}"
        )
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
