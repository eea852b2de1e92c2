"""Wide tables, turned into one value a row."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from zoo.data._schema import DataError
from zoo.data._spellings import Heading, Pillar, Tenor, heading_of, pillar_of, tenor_of
from zoo.data.tables._columns import KNOWN, PERCENT_SERIES, SYNONYMS, key, says_percent, side_of
from zoo.data.tables._table import Table, stacked

# Surfaces and yield curves with a column for each delta or tenor, turned into one value a row.


TREASURY = "treasuryyield"
"""The key of a column of the US Treasury's yields, which are compounded twice a year."""

_OF_TREASURY = r"\d+(?:mo|yr)|bc\d+(?:month|year)"
_OF_FRED = r"dgs(\d+)(mo)?"
_BY_CALL_DELTA = {"vol25", "vol50", "vol75"}  # ORATS's. Elsewhere such a number counts days

type Place = tuple[Tenor | None, Pillar | None]


def tenor_column(table: Table) -> int | None:
    """The column with tenors such as 1M, under any name that could hold them or as an index."""
    columns = [*table.candidates("tenor"), *table.candidates("expiry"), *table.candidates("days")]
    return next((x for x in [*columns, 0, 1] if _holds(table, x, tenor_of)), None)


def delta_column(table: Table) -> int | None:
    """The column with deltas, as numbers or as words such as 25P."""
    columns = [*table.candidates("type"), *table.candidates("strike"), *range(3)]
    worded = (x for x in columns if _holds(table, x, _wing_of, share=0.2))
    return table.find("delta") if table.candidates("delta") else next(worded, None)


def _wing_of(word: str) -> Pillar | None:
    pillar = pillar_of(word)
    return pillar if pillar and pillar.delta else None


def _holds(table: Table, column: int, parse: Callable[[str], object], share: float = 0.5) -> bool:
    if column >= len(table.keys) or table.cells.dtypes.iloc[column].kind != "O":
        return False
    words = table.cells.iloc[:200, column].astype("str").fillna("")
    return sum(parse(word) is not None for word in words) > share * len(words)


def one_volatility_a_row(table: Table) -> Table:
    """The table itself, unless its labels are deltas or tenors."""
    values = ("implied_vol", "price", "bid", "strike")
    if any(table.is_named(role) for role in values) or table.candidates("strike"):
        return table
    headings = {i: x for i in range(len(table.keys)) if (x := _surface_heading(table, i))}
    pillars = {i: x for i, x in headings.items() if x.pillar}
    has_values = any(table.candidates(role) for role in values)
    if has_values or not (pillars or (headings and delta_column(table) is not None)):
        return table
    places: dict[Place, dict[str, int]] = {}
    for column, each in (pillars or headings).items():
        places.setdefault((each.tenor, each.pillar), {}).setdefault(each.side, column)
    sides = {"implied_vol": "mid"}
    if not all("mid" in own for own in places.values()):
        sides = {"bid_vol": "bid", "ask_vol": "ask"}
    places = {x: own for x, own in places.items() if set(sides.values()) <= own.keys()}
    if not places:
        return table
    unit = " %" * any(map(table.headed_percent, headings))
    columns = {x + unit: [own[side] for own in places.values()] for x, side in sides.items()}
    long = _melted(table, set(headings), columns, list(places))
    return replace(long, is_of_currency=any(each.names_currency for each in headings.values()))


def _surface_heading(table: Table, column: int) -> Heading | None:
    if set(table.keys) >= _BY_CALL_DELTA:
        found = re.fullmatch(r"vol([1-9]\d?)", table.keys[column])
        return found and Heading(None, Pillar("call", float(found[1])), "mid", False)
    return heading_of(table.label(column))


def one_rate_a_row(table: Table) -> Table:
    """The table itself, unless it has two tenors or more as labels."""
    tenors = {i: x for i in range(len(table.keys)) if (x := _curve_tenor(table, i))}
    if len(tenors) < 2 or table.find("rate") is not None:
        return table
    keys = [table.keys[column] for column in tenors]
    is_treasury = sum(bool(re.fullmatch(_OF_TREASURY, x)) for x in keys) > len(keys) / 2
    is_published = is_treasury or re.fullmatch(PERCENT_SERIES, keys[0])
    label = "Treasury yield" if is_treasury else SYNONYMS["rate"][0]
    is_declared = "rate" in table.options.units
    if (is_published or any(map(table.headed_percent, tenors))) and not is_declared:
        label += " %"
    places: list[Place] = [(tenor, None) for tenor in tenors.values()]
    return _melted(table, set(tenors), {label: list(tenors)}, places)


def _curve_tenor(table: Table, column: int) -> Tenor | None:
    if found := re.fullmatch(_OF_FRED, table.keys[column]):
        return Tenor(float(found[1]), "M" if found[2] else "Y")
    return tenor_of(re.sub(r"(?i)(\d)_(\d)", r"\1.\2", table.label(column)))


def _melted(
    table: Table, taken: set[int], values: dict[str, list[int]], places: list[Place]
) -> Table:
    """The other columns, once for each place. `values` has the columns that each new one joins."""
    cells, count = table.cells, len(table.cells)
    shared = [i for i in range(len(table.keys)) if i not in taken]
    columns = [stacked([cells.iloc[:, i]] * len(places)) for i in shared]
    columns += [stacked([cells.iloc[:, i] for i in own]) for own in values.values()]
    labels = [*cells.columns[shared], *values]
    for label, parts in zip(("tenor", "delta"), zip(*places, strict=True), strict=True):
        if any(parts):
            words = pd.Categorical([str(part or "") for part in parts])
            columns.append(words.repeat(count))
            labels.append(label)
    long = pd.DataFrame(dict(enumerate(columns))).set_axis(labels, axis=1)
    long.index = np.tile(cells.index, len(places))
    # A grid has gaps. Only a line without any value counts as a bad row.
    kept = np.isfinite([table.numbers(i) for i in next(iter(values.values()))])
    kept[0] |= ~kept.any(axis=0)
    overlong = np.tile(table.overlong, len(places))
    return replace(table, cells=long[kept.ravel()], overlong=overlong[kept.ravel()])


# Calls and puts side by side, turned into one quote a row.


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
