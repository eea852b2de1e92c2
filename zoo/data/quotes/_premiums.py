"""What each option is worth: which columns say it, and in what unit."""

import re

import numpy as np
import pandas as pd

from zoo.data._errors import DataError, Unsettled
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
_MOST_COINS = 1.5
_LEAST_PREMIUM = 0.004  # of the strike, for the dearest option of any chain
_STABLE = r"(?:^|_)USD[CT]\b"
_MOST_PILLARS = 100  # more different deltas are the Greeks of a chain whose strikes were not found


def measure_of(table: Table, has_labels: bool) -> Measure:
    """The best measure of value that the table has, or none. All rows use the same one."""
    found = {x: table.find_numbers(x) for x in ("price", "settlement", "implied_vol")}
    if named := [role for role in found if table.is_named(role)]:
        found = {role: column if role in named else None for role, column in found.items()}
    price, settlement, vol = found.values()
    bid, ask = (None if named else table.find(side) for side in ("bid", "ask"))
    if not has_labels and by_delta(table) is not None:
        return _of_a_surface(table, [vol], [bid, ask], [price])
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


def _of_a_surface(table: Table, *choices: list[int | None]) -> Measure:
    """Without strikes a quote is a volatility, whatever its column is called."""
    by_name = _volatility(table, choices[0])
    if by_name or not table.cells.iloc[:, [by_delta(table)]].nunique().item() <= _MOST_PILLARS:
        return by_name
    return _volatility(table, [table.named(*_OF_A_SURFACE)], *choices[1:])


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


def is_in_the_coin(table: Table, root: pd.Categorical | None) -> np.ndarray:
    """A vendor's premiums may be in the underlying, but not those settled in a stablecoin."""
    is_stable = np.zeros(len(table.cells), bool)
    if root is not None:
        is_stable |= root.isin(root.categories[root.categories.str.contains(_STABLE)])
    for name in ("quotecurrency", "settlementcurrency", "underlyingindex", "instrumentname"):
        if (column := table.named(name)) is not None:
            codes, words = table.words(column)
            is_stable |= words.str.upper().str.contains(f"{_STABLE}|-USD[CT]$").to_numpy()[codes]
    return ~is_stable


def rescaled(table: Table, rows: pd.DataFrame, is_of_coins: bool) -> pd.DataFrame:
    """Strikes and premiums in the currency of the underlying's price."""
    units, vendor = table.options.units, table.vendor
    if "strike" in units:
        rows["strike"] *= units["strike"]
    elif vendor.strike_unit != 1:
        # Users often convert them first, so the spot decides.
        rows["strike_unit"] = vendor.strike_unit
    factor = units.get("price", 1.0)
    if factor == "underlying":
        factor = _level(table, rows, pd.Series(True, rows.index))
    elif "price" not in units and _is_vendor_s_coin(rows):
        factor = _level(table, rows, rows["in_the_coin"])
    elif factor == 1:
        if is_of_coins and "price" not in units:
            _refuse_coins(table, rows)
        return rows
    for name in (x for x in ("bid", "ask", "price") if x in rows):
        rows[name] *= factor
    return rows


def _premiums(rows: pd.DataFrame) -> pd.Series:
    return rows.get("ask", rows.get("price", pd.Series(np.nan, rows.index)))


def _is_vendor_s_coin(rows: pd.DataFrame) -> bool:
    """Other exchanges' dollar premiums come in Deribit's layout too."""
    return "in_the_coin" in rows and _premiums(rows)[rows["in_the_coin"]].median() < _MOST_COINS


def _refuse_coins(table: Table, rows: pd.DataFrame) -> None:
    """Without calls and puts in pairs, nothing later would notice premiums in the coin."""
    premiums = _premiums(rows)
    if premiums.median() < _MOST_COINS and (premiums / rows["strike"]).max() < _LEAST_PREMIUM:
        raise Unsettled(
            f"The premiums in {table.name} are too small to be in the same units as the strikes. "
            "If they are in the coin, pass",
            units={"price": "underlying"},
        )


def _level(table: Table, rows: pd.DataFrame, is_meant: pd.Series) -> pd.Series:
    """What to multiply premiums in the underlying by. A future's price becomes the forward."""
    level = next((x for x in ("forward", "future", "other_spot", "spot") if x in rows), None)
    if level is None:
        raise DataError(f"Premiums in the underlying need a spot or forward in {table.name}.")
    if level != "spot":
        rows["forward"] = rows[level]
        # That product is the premium's value at expiry.
        rows["discount"] = is_meant.map({True: 1.0, False: np.nan})
    name = "spot" if level == "spot" else "forward"
    table.ledger.note(f"Premiums are in the underlying, and were multiplied by the {name}.")
    return rows[level].where(is_meant, 1.0)
