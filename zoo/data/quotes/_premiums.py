"""What each option is worth: the columns that say it, and their numbers."""

import re

import numpy as np

from zoo.data.contents import volatilities
from zoo.data.quotes._by_delta import by_delta
from zoo.data.quotes._contracts import Columns
from zoo.data.tables import Table

type Measure = dict[str, list[int]]
"""The columns of the ``bid`` and ``ask``, or the ``price``, or those that average to the
``implied_vol``."""

_MARKS = {"mid", "midprice", "mark", "markprice"}
_OF_A_SURFACE = ("vol", "volatility", "sigma", "quote", "value")
_NO_PRICE = re.compile("underl|s[iz]ze?|qty|amount|vol|iv|count|time")


def measure_of(table: Table, has_labels: bool) -> Measure:
    """The best measure of value that the table has, or none. All rows use the same one."""
    found = {x: table.find_numbers(x) for x in ("price", "settlement", "implied_vol")}
    if named := [role for role in found if table.is_named(role)]:
        found = {role: column if role in named else None for role, column in found.items()}
    price, settlement, vol = found.values()
    bid, ask = (None if named else table.find(side) for side in ("bid", "ask"))
    if not has_labels and by_delta(table) is not None:
        # Without strikes a quote is a volatility, whatever its column is called.
        return _volatility(table, [vol], [table.named(*_OF_A_SURFACE)], [bid, ask], [price])
    if bid is not None and ask is not None:
        has_other = any(x is not None for x in found.values())
        if table.has_numbers(bid) or table.has_numbers(ask) or (table.delimiter and not has_other):
            return {"bid": [bid], "ask": [ask]}
    is_mark = price is not None and bool(table.names_of(price) & _MARKS)
    # A settlement price is fresher than the last trade.
    column = price if is_mark or settlement is None else settlement
    if column is not None and (vol is None or has_labels or table.find("type") is not None):
        return {"price": [column]}
    return _volatility(table, [vol])


def _volatility(table: Table, *choices: list[int | None]) -> Measure:
    sides = [table.find_numbers("bid_vol"), table.find_numbers("ask_vol")]
    for columns in (*choices, sides):
        if None not in columns:
            return {"implied_vol": [column for column in columns if column is not None]}
    return {}


def values(table: Table, measure: Measure, is_plain: np.ndarray | bool) -> Columns:
    """The measure's numbers. Only a volatility that `is_plain` tells their unit."""
    if "implied_vol" in measure:
        table.ledger.note("Option prices come from the implied volatilities, by Black's formula.")
        each = [volatilities(table, x, "implied_vol", is_plain) for x in measure["implied_vol"]]
        return {"implied_vol": np.mean(each, axis=0)}
    if "price" in measure:
        table.ledger.note(f"Option prices are the column {table.label(measure['price'][0])!r}.")
        _note_unused_sides(table)
    else:
        table.ledger.note("Option prices are the mids of bid and ask.")
    return {name: table.numbers(column) for name, (column,) in measure.items()}


def _note_unused_sides(table: Table) -> None:
    if table.is_named("price") or table.find("bid") is not None:
        return
    sides = {
        side: table.label(column)
        for side in ("bid", "ask")
        for column, name in reversed(list(enumerate(table.keys)))
        if side in name and not _NO_PRICE.search(name) and table.has_numbers(column)
    }
    if len(sides) == 2:
        table.ledger.note(f"For the mids of bid and ask, pass columns={sides!r}.")
