"""Calls and puts side by side, turned into one quote a row."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data.tables._columns import KNOWN, SYNONYMS, key, says_percent, side_of
from zoo.data.tables._table import Table, stacked

type Sides = dict[str, dict[str, int]]
"""For the calls and the puts, the column of each label's key."""
type Halves = tuple[dict[str, int], dict[str, int]]
"""The same for the left and the right, before it is known which are the calls."""

_VALUES = [
    x for role in ("bid", "ask", "price", "settlement", "implied_vol") for x in SYNONYMS[role]
]
_BARE = {"call": "call", "calls": "call", "put": "put", "puts": "put"}


def one_quote_a_row(table: Table) -> Table:
    """The table itself, unless it has a call and a put on each row."""
    sides = _as_named(table) or _by_label(table) or _by_prices(table)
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


def _as_named(table: Table) -> Sides | None:
    """By the user's names for each side's columns, or for the start or end that marks a side."""
    sides: Sides = {"call": {}, "put": {}}
    if not (named := {x: y for x, y in table.options.named.items() if x.split()[0] in sides}):
        return None
    for name, label in named.items():
        side, _, role = name.partition(" ")
        if role or key(label) in table.keys:
            if (column := table.named(key(label))) is None:
                raise DataError(
                    f"There is no column {label!r} for the {name}: {table.name} has "
                    f"{table.listing()}."
                )
            is_mid = f"{side}mid" in table.names_of(column)
            sides[side]["mid" if is_mid else key(role or "price")] = column
        else:
            sides[side] = _marked(table, key(label)) | sides[side]
    if not (shared := [name for name in sides["call"] if name in sides["put"]]):
        raise DataError(
            f"columns must name the same columns of {table.name} for calls and for puts, as "
            f"call_bid, call_ask, put_bid and put_ask do. It has {table.listing()}."
        )
    return {side: {name: own[name] for name in shared} for side, own in sides.items()}


def _marked(table: Table, mark: str) -> dict[str, int]:
    """The columns whose keys start or end with a mark, by the rest of their keys."""
    found = {}
    for column, name in enumerate(table.keys):
        rest = name.removeprefix(mark) if name.startswith(mark) else name.removesuffix(mark)
        if rest != name:
            found[rest] = column
    return found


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


def _by_prices(table: Table) -> Sides | None:
    """Two sets of the same labels, in a table that gives no type."""
    halves = _repeated(table) or _under_two_marks(table)
    if not halves or table.find("type") is not None:
        return None
    left, right = halves
    values = [x for x in _VALUES if x in left and x in right]
    values = [x for x in values if table.has_numbers(left[x]) and table.has_numbers(right[x])]
    named = {_BARE[x]: i for i, x in enumerate(table.keys) if x in _BARE}
    strike = table.find("strike")
    if values and len(named) == 2:
        calls_left = named["call"] < named["put"]
        left["contractsymbol"], right["contractsymbol"] = sorted(named.values())
    elif values and strike is not None:
        # A call less a put falls as the strike rises.
        gap = table.numbers(left[values[0]]) - table.numbers(right[values[0]])
        votes = np.sign(np.diff(gap) * np.diff(table.numbers(strike)))
        if not abs(np.nansum(votes)) > np.nansum(np.abs(votes)) / 2:
            raise DataError(
                f"{table.name} has two columns of each name, and nothing shows which are calls. "
                "Start their names with 'call' and 'put', or name them in columns as call_bid, "
                "put_bid and so on."
            )
        calls_left = bool(np.nansum(votes) < 0)
    else:
        return None
    return {"call": left, "put": right} if calls_left else {"call": right, "put": left}


def _repeated(table: Table) -> Halves | None:
    """The same labels twice. pandas renames the second "Bid" to "Bid.1"."""
    keys = [key(re.sub(r"\.1$", "", str(label))) for label in table.cells.columns]
    twice = {x: [i for i, y in enumerate(keys) if y == x] for x in keys if x and keys.count(x) == 2}
    left, right = ({name: pair[i] for name, pair in twice.items()} for i in (0, 1))
    return (left, right) if twice.keys() & set(_VALUES) else None


def _under_two_marks(table: Table) -> Halves | None:
    """Labels such as bid_x and bid_y, in a table with no other prices and no symbol."""
    roles = ("bid", "price", "settlement", "implied_vol", "symbol")
    if any(table.candidates(role) for role in roles):
        return None
    marked: dict[str, dict[str, int]] = {}
    for column, label in enumerate(table.cells.columns):
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(label)))
        if len(words) < 2 or table.keys[column] in KNOWN:
            continue
        for mark, rest in ((words[0], "".join(words[1:])), (words[-1], "".join(words[:-1]))):
            if key(rest) in KNOWN:
                marked.setdefault(key(mark), {})[key(rest)] = column
    halves = [half for half in marked.values() if half.keys() & set(_VALUES)]
    return (halves[0], halves[1]) if len(halves) == 2 else None
