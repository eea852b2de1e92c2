"""The tables with one row per date: prices, the volatility index and rates."""

import re

import numpy as np
import pandas as pd

from zoo.data._columns import key
from zoo.data._errors import DataError, counted
from zoo.data._schema import MIN_PRICES, dated
from zoo.data._table import Table, drop_duplicates
from zoo.data._units import interest_rates, look_like_returns, volatilities

_ONE_A_DAY = "Give one row per date, for one underlying."
_RETURNS = re.compile(r"(log|simple|daily|gross)?(returns?|rets?)|(pct)?change")


def read_prices(table: Table, chosen: str | None, with_quotes: bool) -> pd.Series:
    date = table.date_column()
    column = _price_column(table, date, chosen, with_quotes)
    rows = table.frame(date=table.dates(date)[0], value=table.numbers(column))
    in_order = rows.sort_values("date")["value"].to_numpy()
    if _RETURNS.fullmatch(key(table.label(column))) or look_like_returns(in_order):
        raise DataError(
            f"In {table.name}, {table.label(column)!r} looks like returns, not prices. Pass price "
            "levels; from decimal log returns, 100 * np.exp(returns.cumsum()) will do."
        )
    rows = _clean(table, rows)
    return _enough(table, dated("price", rows["date"], rows["value"]))


def prices_from_spot(table: Table, quotes: pd.DataFrame) -> pd.Series:
    """One price per date from the spot column, which is good even where the quote is not."""
    column = table.find_numbers("spot")
    if column is None:
        raise DataError(
            f"No prices for the underlying: pass prices, or add a 'spot' column to {table.name}. "
            f"Its columns are {table.listing()}."
        )
    rows = quotes.loc[quotes["date"].notna() & (quotes["spot"] > 0), ["row", "date", "spot"]]
    rows = drop_duplicates(
        table,
        rows.drop_duplicates(["date", "spot"]),
        ["date"],
        ["spot"],
        "The spot differs within the date. Keep one underlying, and pass its closes as prices.",
    ).sort_values("date")
    table.ledger.note(f"Prices are the column {table.label(column)!r} of the quotes.")
    return _enough(table, dated("price", rows["date"], rows["spot"]))


def read_vix(table: Table, dates: pd.DatetimeIndex) -> pd.Series:
    date = table.date_column()
    column = _value_column(table, [date], ("vix", "close", "adjusted"), "Name one of them 'vix'.")
    rows = _clean(table, table.frame(date=table.dates(date)[0], value=volatilities(table, column)))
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


def read_rates(table: Table) -> pd.DataFrame:
    """Decimal ``rate`` and, if given, ``dividend_yield``, indexed by sorted dates."""
    date, income = table.date_column(), table.find_numbers("dividend_yield")
    taken = [date] if income is None else [date, income]
    columns = {"rate": _value_column(table, taken, ("rate",), "Name one of them 'rate'.")}
    if income is not None:
        columns["dividend_yield"] = income
    rows = table.frame(date=table.dates(date)[0], **interest_rates(table, columns))
    unreadable = {
        "unreadable date": rows["date"].isna(),
        "missing or unreadable value": rows[list(columns)].isna().all(axis=1),
    }
    rows = table.ledger.drop("rates", rows, unreadable)
    rows = drop_duplicates(table, rows, ["date"], list(columns), "Give one rate per date.")
    return rows.set_index("date").sort_index()[list(columns)].ffill()


def read_dividends(table: Table, prices: pd.Series) -> pd.Series:
    """Cash amounts by ex-date. Two payments that go ex on one date are added."""
    date = table.named("exdate", "exdividenddate", "exdivdate")
    date = table.date_column() if date is None else date
    column = _value_column(table, [date], ("dividend",), "Name one of them 'dividend'.")
    rows = table.frame(date=table.dates(date)[0], amount=table.numbers(column))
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
    # Adjusted closes give the better returns, but strikes refer to the price as traded.
    roles = ("close", "adjusted") if with_quotes else ("adjusted", "close")
    advice = "Choose one with price_column, or name it 'close'."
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
        and not re.fullmatch(r"|unnamed\d+|volume", key(table.label(column)))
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


def _clean(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    faults = {
        "unreadable date": rows["date"].isna(),
        "missing or unreadable value": np.isnan(rows["value"]),
        "non-positive value": rows["value"] <= 0,
    }
    rows = table.ledger.drop(table.source, rows, faults)
    return drop_duplicates(table, rows, ["date"], ["value"], _ONE_A_DAY).sort_values("date")


def _enough(table: Table, prices: pd.Series) -> pd.Series:
    if len(prices) < MIN_PRICES:
        raise DataError(
            f"Found prices on {counted(len(prices), 'date')} in {table.name}, and at least "
            f"{MIN_PRICES} are needed.{table.ledger.explain(table.source)}"
        )
    return prices
