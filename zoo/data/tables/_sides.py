"""Calls and puts side by side, turned into one quote a row."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data.tables._columns import SYNONYMS, key, says_percent, side_of
from zoo.data.tables._table import Table, stacked

type Sides = dict[str, dict[str, int]]
"""For the calls and the puts, the column of each label's key."""

_VALUES = [
    x for role in ("bid", "ask", "price", "settlement", "implied_vol") for x in SYNONYMS[role]
]
_BARE = {"call": "call", "calls": "call", "put": "put", "puts": "put"}


def one_quote_a_row(table: Table) -> Table:
    """The table itself, unless it has a call and a put on each row."""
    sides = _by_label(table) or _around_the_strike(table)
    if not sides:
        return table
    cells, taken = table.cells, {i for side in sides.values() for i in side.values()}
    pairs = {
        name: (i, sides["put"][name]) for name, i in sides["call"].items() if name in sides["put"]
    }
    labels = [name + " %" * says_percent(table.label(i)) for name, (i, _) in pairs.items()]
    shared = [i for i, x in enumerate(cells) if i not in taken and key(x) not in pairs]
    columns = [
        stacked([cells.iloc[:, i], cells.iloc[:, j]])
        for i, j in [*zip(shared, shared, strict=True), *pairs.values()]
    ]
    columns.append(pd.Categorical.from_codes(np.repeat([0, 1], len(cells)), ["call", "put"]))
    long = pd.DataFrame(dict(enumerate(columns)))
    long.columns, long.index = (
        [*cells.columns[shared], *labels, "option type"],
        np.tile(cells.index, 2),
    )
    return replace(table, cells=long, overlong=np.tile(table.overlong, 2))


def _by_label(table: Table) -> Sides | None:
    """Labels such as C_BID and P_BID, or prices under a plain "call" and "put"."""
    sides: Sides = {"call": {}, "put": {}}
    for column, label in enumerate(table.cells.columns):
        side, rest = side_of(label)
        if key(label) in _BARE and table.has_numbers(column):
            side, rest = _BARE[key(label)], "price"
        if side:
            sides[side].setdefault(rest, column)
    return sides if set(_VALUES) & sides["call"].keys() & sides["put"].keys() else None


def _around_the_strike(table: Table) -> Sides | None:
    """The same labels twice. pandas renames the second "Bid" to "Bid.1"."""
    keys = [key(re.sub(r"\.1$", "", str(label))) for label in table.cells.columns]
    twice = {x: [i for i, y in enumerate(keys) if y == x] for x in keys if x and keys.count(x) == 2}
    values = [twice[name] for name in _VALUES if name in twice]
    values = [pair for pair in values if all(map(table.has_numbers, pair))]
    if not values or table.find("type") is not None or (strike := table.find("strike")) is None:
        return None
    left, right = ({name: pair[i] for name, pair in twice.items()} for i in (0, 1))
    named = {_BARE[x]: i for i, x in enumerate(keys) if x in _BARE}
    if len(named) == 2:
        calls_left = named["call"] < named["put"]
        left["contractsymbol"], right["contractsymbol"] = sorted(named.values())
    else:
        # A call less a put falls as the strike rises.
        gap = table.numbers(values[0][0]) - table.numbers(values[0][1])
        votes = np.sign(np.diff(gap) * np.diff(table.numbers(strike)))
        if not abs(np.nansum(votes)) > np.nansum(np.abs(votes)) / 2:
            raise DataError(
                f"{table.name} has two columns of each name, and nothing shows which are calls. "
                "Start their names with 'call' and 'put'."
            )
        calls_left = bool(np.nansum(votes) < 0)
    return {"call": left, "put": right} if calls_left else {"call": right, "put": left}
