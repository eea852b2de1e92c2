"""Surfaces and yield curves with a column for each delta or tenor, turned into one value a row."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from zoo.data.spellings import Heading, Pillar, Tenor, heading_of, pillar_of, tenor_of
from zoo.data.tables._columns import SYNONYMS
from zoo.data.tables._table import Table, stacked
from zoo.data.tables._vendors import PERCENT_SERIES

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
