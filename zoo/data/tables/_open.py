"""From what the user passed for one table to `Table`s: one for each distinct header."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from urllib.parse import unquote

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from zoo.data._schema import DataError, EmptyFile, Ledger, counted
from zoo.data.tables._columns import KNOWN, Options, key
from zoo.data.tables._layouts import one_quote_a_row, one_rate_a_row, one_volatility_a_row
from zoo.data.tables._sources import File, Source, Unpacker
from zoo.data.tables._table import Table, stacked
from zoo.data.tables._text import read_cells

# What a table lacks, from the user, its title lines, or its file's name and folders.


_WRITTEN = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][a-z]{3,9}[- ]\d{4}|[a-z]{3,9}\.? \d\d?,? \d{4}"
_ZONE = r" (?P<eastern>E[SD]?T\b)| GMT(?P<offset>[+-]\d\d?)\b(?!:)"
_CLOCK = rf"(?P<clock>\d\d?:\d\d(?: ?[ap]m)?)(?:{_ZONE})?"
_TITLE_DATES = [
    re.compile(pattern, re.IGNORECASE | re.MULTILINE)
    for pattern in (
        r"(?:^|[\",;\t(])\s*(?:(?:quote|trade) )?(?:date|as of)\W{1,3}(?:[a-z]+day,? )?"
        rf"(?P<date>{_WRITTEN})(?:,? (?:at )?{_CLOCK})?",
        rf"^\W*(?P<date>{_WRITTEN}) @ {_CLOCK}",
    )
]
_TITLE_SPOTS = [
    re.compile(r"\b(?:last|spot|underlying price): *(\d[\d.,]*\d|\d)", re.IGNORECASE),
    re.compile(r"\A\W*[A-Z]+ \([^,;]+\)\W+(\d+\.\d+)"),  # Cboe's older table
]
_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_./]?([01]\d)[-_./]?([0-3]\d)(?!\d)")
_NAMED_MONTH = re.compile(
    r"(?<!\d)(\d\d?)[-_ ]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[-_ ]?(\d{4})(?!\d)",
    re.IGNORECASE,
)
_MAY_BE_OF_A_TRADE = ("time", "day", "timestamp", "datetime")
_NO_COLUMNS = ("time", "expiry_time")  # these replace what a table has
_OPENING = pd.Timedelta(hours=9, minutes=30)


def with_partitions(table: Table, folders: Sequence[str]) -> Table:
    """Add the columns that folders such as date=2024-01-31 stand for."""
    partitions = takewhile(lambda folder: "=" in folder, reversed(folders))
    pairs = (unquote(folder).split("=", 1) for folder in partitions)
    values = {key(name): value for name, value in pairs}
    parts = [values.pop(name) for name in ("year", "month", "day") if name in values]
    date = values.pop("date", values.get("dt", values.get("ds")))
    if not date and (len(parts) == 3 or len("".join(parts)) >= len("20240131")):
        date = "-".join(parts) if len(parts) == 3 else parts[-1]
    wanted = KNOWN | set(map(key, table.options.columns.values()))
    columns = {x: value for x, value in values.items() if x in wanted and x not in table.keys}
    if date and not ((own := table.find_date()) is not None and table.has_dates(own)):
        columns["date"] = date
    return _with_columns(table, columns)


def with_supplied(table: Table, title: list[str], folders: Sequence[str]) -> Table:
    """Add a column to quotes for each fact that the user or the title gives."""
    values, text, date = {}, "\n".join(title), table.find("date")
    undated = date is None or table.keys[date] in _MAY_BE_OF_A_TRADE
    stamp = table.label(date) if date is not None and undated else None
    is_of_one_date = undated or (date is not None and table.cells.iloc[:, date].nunique() == 1)
    if table.find_numbers("spot") is None and (found := _first(_TITLE_SPOTS, text)):
        # Beside commas that separate fields, one in the number would be the next field's start.
        is_quoted = text[: found.start()].count('"') % 2
        if is_of_one_date:
            values["spot"] = found[1] if is_quoted else found[1].split(table.delimiter)[0]
    for name, value in table.options.supply.items():
        if (role := "dividend_yield" if name == "foreign_rate" else name) in _NO_COLUMNS:
            continue
        column = table.find_numbers(role) if role == "spot" else table.find(role)
        if role == "expiry" and column is not None and _has_only_months(table, column):
            table = replace(table, cells=table.cells.drop(columns=table.cells.columns[column]))
        elif column is not None and not (role == "date" and undated):
            raise DataError(
                f"{table.name} has the {role} already, in {table.label(column)!r}. Leave it out "
                "of supply."
            )
        is_in_name = value == "filename"
        values[name] = _date_in_path(table.name, folders) if is_in_name else _text(table, value)
    if undated and "date" not in values and (found := _first(_TITLE_DATES, text)):
        values["date"] = _last_trading_moment(table, found)
    if stamp and "date" not in values:
        table.ledger.note(
            f"The quotes are dated by {stamp!r}. If they are one snapshot, and that "
            "is the time of each contract's last trade, pass supply={'date': 'YYYY-MM-DD'}."
        )
    return _with_columns(table, values)


def _has_only_months(table: Table, column: int) -> bool:
    return bool(table.words(column)[1].str.fullmatch(r"(?:\d{4}\W?\d\d|\D{3,9}\d{2,4})?").all())


def _first(patterns: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.search(text) for pattern in patterns)), None)


def _with_columns(table: Table, values: Mapping[str, str]) -> Table:
    """Each with one value on every row."""
    if not values:
        return table
    cells, same = table.cells.copy(), np.zeros(len(table.cells), np.int8)
    for label, value in values.items():
        column = pd.Categorical.from_codes(same, pd.array([value], "str"))
        cells.insert(cells.shape[1], label, column, allow_duplicates=True)
    return replace(table, cells=cells)


def _text(table: Table, value: object) -> str:
    # With an exponent, a number's point cannot be taken for a thousands separator.
    if isinstance(value, float):
        return f"{value:.17e}".replace(".", table.options.decimal or ".")
    return str(value)


def dates_in(name: str) -> set[str]:
    """Those in a file's name that have the year first, or the month's name."""
    dates = {"-".join(parts) for parts in _IN_NAME.findall(name)}
    return dates | {"-".join(parts) for parts in _NAMED_MONTH.findall(name)}


def _date_in_path(name: str, folders: Sequence[str]) -> str:
    """From the file's own name, or else from its folders, as in 2024-01-31 or 2024/01/31."""
    places = name.rpartition("/")[2], "/".join(folders[-1:]), "/".join(folders[-3:])
    dates = next(filter(None, map(dates_in, places)), set())
    if len(dates) != 1:
        raise DataError(f"The name {name} must hold exactly one date, such as 2024-01-31.")
    return dates.pop()


def _last_trading_moment(table: Table, found: re.Match[str]) -> str:
    """A title with a time of day tells when the file was fetched, which may be a Sunday."""
    table.ledger.note("The quotes' date comes from the title lines.")
    written, clock = found["date"], found["clock"]
    if not (clock and re.search("[a-zA-Z]|^\\d{4}", written)):
        return written
    moment = pd.to_datetime(f"{written} {clock}", errors="coerce")
    if pd.isna(moment):
        return written
    day = pd.offsets.BDay().rollback((moment - _OPENING).normalize())
    if day != moment.normalize():
        table.ledger.note(
            "A title's time on a weekend or before 9:30 stands for the weekday before. Pass "
            "supply={'date': ...} to change that."
        )
    elif found["offset"]:
        return f"{moment:%Y-%m-%d %H:%M}{int(found['offset']):+03d}:00"
    elif found["eastern"]:  # any other may be the user's own clock
        return f"{moment:%Y-%m-%d %H:%M}"
    return f"{day:%Y-%m-%d}"


# From what the user passed for one table to `Table`s: one for each distinct header.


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
