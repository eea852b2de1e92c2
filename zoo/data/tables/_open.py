"""From what the user passed for one table to `Table`s: one for each distinct header."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from zoo.data._errors import DataError, EmptyFile, counted
from zoo.data._ledger import Ledger
from zoo.data.tables._columns import KNOWN, key
from zoo.data.tables._grids import one_rate_a_row, one_volatility_a_row
from zoo.data.tables._options import Options
from zoo.data.tables._sides import one_quote_a_row
from zoo.data.tables._sources import File, Source, Unpacker
from zoo.data.tables._supplied import with_partitions, with_supplied
from zoo.data.tables._table import Table, stacked
from zoo.data.tables._text import read_cells


def open_tables(given: Source, source: str, options: Options, ledger: Ledger) -> list[Table]:
    """Files with one header become one table, so that any of them can settle a spelling for all."""
    groups: dict[object, list[Table]] = {}
    empty: list[EmptyFile] = []
    sheet = options.sheet.get(source) if isinstance(options.sheet, Mapping) else options.sheet
    for file in Unpacker(source, sheet, options.decimal, ledger).files(given):
        try:
            table, title = _table(file, source, options, ledger)
        except EmptyFile as error:
            empty.append(error)
            continue
        table = with_partitions(table, file.folders)
        if source == "quotes":
            table = with_supplied(table, title, file.folders)
        layout = table.delimiter, *table.cells.columns, *(x.name for x in table.cells.dtypes)
        groups.setdefault(layout, []).append(table)
    if empty and not groups:
        raise DataError(str(empty[0]))
    if empty:
        ledger.note(f"{counted(len(empty), 'file')} of {source} had no rows: {empty[0]}")
    tables = list(map(_joined, groups.values()))
    if source == "quotes":
        return [one_quote_a_row(one_volatility_a_row(table)) for table in tables]
    return list(map(one_rate_a_row, tables)) if source == "rates" else tables


def _table(file: File, source: str, options: Options, ledger: Ledger) -> tuple[Table, list[str]]:
    delimiter, title, wanted = None, [], "^VIX" if source == "vix" else options.underlying
    if isinstance(file.content, bytes):
        known = KNOWN | set(map(key, options.columns.values()))
        encoding = file.encoding or options.encoding
        cells, overlong, header = read_cells(
            file.content, file.name, encoding, options.decimal, known
        )
        delimiter, title = header.delimiter, header.title
        if header.tickers:
            cells = _one_ticker(cells, header.tickers, wanted, file.name)
    else:
        cells = _flatten(file.content, wanted)
        overlong = np.zeros(len(cells), bool)
    cells.index += ledger.origin(file.name, has_lines=delimiter is not None)
    return Table(source, file.name, cells, overlong, options, ledger, delimiter), title


def _one_ticker(
    cells: pd.DataFrame, tickers: list[str], wanted: str | None, name: str
) -> pd.DataFrame:
    names = list(dict.fromkeys(filter(None, tickers)))
    if len(names) < 2:
        return cells
    if wanted is None or key(wanted) not in map(key, names):
        raise DataError(
            f"{name} has {', '.join(names[:10])}. Choose one with underlying={names[0]!r}."
        )
    return cells.iloc[:, [i for i, x in enumerate(tickers) if key(x) in ("", key(wanted))]]


def _flatten(given: pd.Series | pd.DataFrame, underlying: str | None) -> pd.DataFrame:
    """A new frame with plain labels, and with any meaningful index among its columns."""
    if isinstance(given, pd.Series):
        given = given.to_frame("value" if given.name is None else str(given.name))
    labels = given.columns
    if labels.nlevels > 1:  # such as (field, ticker): keep the levels that tell columns apart
        if underlying and (own := [underlying in label for label in labels]) and any(own):
            given, labels = given.loc[:, own], labels[own]
        levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
        varying = [level for level in levels if level.nunique() > 1] or levels[:1]
        labels = [" ".join(map(str, parts)) for parts in zip(*varying, strict=True)]
    frame = given.set_axis(list(labels), axis=1)
    index = frame.index
    is_counter = is_numeric_dtype(index) and re.fullmatch(r"None|Unnamed.*", str(index.name))
    if index.nlevels == 1 and is_counter and not index.min() > 10**7:  # or they are dates
        return frame.reset_index(drop=True)
    names = ["" if name is None else str(name) for name in index.names]
    return frame.reset_index(names=names, allow_duplicates=True)


def _joined(tables: list[Table]) -> Table:
    first = tables[0]
    if len(tables) == 1:
        return first
    if first.delimiter:
        columns = [[x.cells.iloc[:, i] for x in tables] for i in range(first.cells.shape[1])]
        cells = pd.DataFrame(dict(enumerate(map(stacked, columns))))
        cells.index = np.concatenate([x.cells.index for x in tables])
    else:
        cells = pd.concat([x.cells for x in tables])
    return replace(
        first,
        name=f"{first.name} and {len(tables) - 1} more",
        cells=cells.set_axis(first.cells.columns, axis=1),
        overlong=np.concatenate([x.overlong for x in tables]),
    )
