"""From tables of option quotes to one frame of their columns, by role."""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data.contents._contracts import Columns, contracts
from zoo.data.contents._underlying import european, one_underlying
from zoo.data.contents._units import interest_rates, volatilities
from zoo.data.tables import Table, gather, key

_MARKS = ("mid", "midprice", "mark", "markprice")
_MEASURES = ("bid", "price", "implied_vol")


def parse_quotes(tables: list[Table]) -> pd.DataFrame:
    """The columns that the tables have, with NaN or NaT for what cannot be read."""
    parts = list(map(_parse, tables))
    measures = [[x for x in _MEASURES if x in part] for part in parts]
    for table, own in zip(tables, measures, strict=True):
        if own != measures[0]:
            raise DataError(
                f"{tables[0].name} gives the options' {measures[0][0]}, but {table.name} their "
                f"{own[0]}. Choose a column that both have, with columns={{'price': ...}}."
            )
    rows = one_underlying(tables[0], gather(parts))
    european(tables[0], rows)
    return rows


def _parse(table: Table) -> pd.DataFrame:
    if table.cells.empty:
        raise DataError(f"Found no rows in {table.name}. Leave quotes out to use returns alone.")
    if table.vendor.name:
        table.ledger.note(f"The quotes were read in {table.vendor.name} layout.")
    columns = _values(table)
    columns |= contracts(table, as_volatility="implied_vol" in columns)
    for role in ("spot", "forward", "discount"):
        if (column := table.find_numbers(role)) is not None:
            columns[role] = table.numbers(column)
    carry = {role: table.find_numbers(role) for role in ("rate", "dividend_yield")}
    found = {role: at for role, at in carry.items() if at is not None}
    columns |= interest_rates(table, found, np.asarray(columns["date"]))
    rows = _rescaled(table, table.frame(**columns, late=_after_hours(table)))
    rows = table.ledger.drop("quotes", rows, {"outside the regular hours": rows["late"]})
    return rows.drop(columns="late")


def _after_hours(table: Table) -> np.ndarray:
    if (column := table.find("hours")) is None:
        return np.zeros(len(table.cells), bool)
    codes, words = table.words(column)
    return ~words.isin([table.vendor.regular_hours, ""]).to_numpy()[codes]


def _values(table: Table) -> Columns:
    """The best measure of value that the table has. All rows use the same one."""
    named = table.options.columns.keys() & {"price", "settlement", "implied_vol"}
    bid, ask = table.find("bid"), table.find("ask")
    found = {x: table.find_numbers(x) for x in ("price", "settlement", "implied_vol")}
    price, settlement, vol = (None if named and x not in named else found[x] for x in found)
    if not named and bid is not None and ask is not None:
        has_other = any(x is not None for x in (price, settlement, vol))
        if table.has_numbers(bid) or table.has_numbers(ask) or (table.delimiter and not has_other):
            table.ledger.note("Option prices are the mids of bid and ask.")
            return {"bid": table.numbers(bid), "ask": table.numbers(ask)}
    is_mark = price is not None and key(table.label(price)) in _MARKS
    has_type = table.find("type") is not None or table.find("symbol") is not None
    # A settlement price is fresher than the last trade.
    column = price if is_mark or settlement is None else settlement
    if column is not None and (vol is None or has_type):
        table.ledger.note(f"Option prices are the column {table.label(column)!r}.")
        return {"price": table.numbers(column)} | ({} if named or is_mark else _untraded(table))
    if vol is not None:
        table.ledger.note("Option prices come from the implied volatilities, by Black's formula.")
        return {"implied_vol": volatilities(table, vol, "implied_vol")}
    raise DataError(
        f"Found no option prices in {table.name}: it needs numbers under 'bid' and 'ask', 'price' "
        f"or 'implied_vol'. Its columns are {table.listing()}. Name one with "
        "columns={'price': ...}."
    )


def _untraded(table: Table) -> Columns:
    """An untraded contract's price is an old trade's, or comes from the exchange's own model."""
    if (column := table.find_numbers("volume")) is None:
        return {}
    traded = table.numbers(column) > 0
    if not traded.any():
        table.ledger.note(f"No option in {table.name} was traded, so its prices are nominal.")
    return {"untraded": ~traded} if traded.any() else {}


def _rescaled(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Strikes and premiums in the currency of the underlying's price."""
    units, vendor = table.options.units, table.vendor
    if "strike" in units:
        rows["strike"] *= units["strike"]
    elif vendor.strike_unit != 1:
        # Users often convert them first, so the spot decides.
        rows["strike_unit"] = vendor.strike_unit
    unit = units.get("price", "underlying" if vendor.in_underlying else 1.0)
    factor: float | str | pd.Series = unit
    if unit == "underlying":
        if not (level := next((x for x in ("forward", "spot") if x in rows), None)):
            raise DataError(f"Premiums in the underlying need a spot or forward in {table.name}.")
        factor = rows[level]
        table.ledger.note(f"Premiums are in the underlying, and were multiplied by the {level}.")
        if level == "forward":
            rows["discount"] = 1.0  # that product is the premium's value at expiry
    for name in (x for x in ("bid", "ask", "price") if x in rows and unit != 1):
        rows[name] *= factor
    return rows
