"""Finding the delimiter and the header among the first lines of a text."""

import csv
import re
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass
from functools import lru_cache

from zoo.data._errors import DataError
from zoo.data.tables._columns import key, side_of

_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Header:
    labels: list[str]
    delimiter: str
    title: list[str]
    """The lines above it."""
    end: int
    """The number of lines before the data."""
    tickers: list[str] | None = None
    """Whose each column is, where a second row says so."""


def split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in fields]


@lru_cache(4096)
def _keys(label: str) -> set[str]:
    return {key(label), side_of(label)[1]}


def count_known(row: list[str], known: Set[str]) -> int:
    return len(known & {x for cell in row if not cell[:1].isdigit() for x in _keys(cell)})


def find_header(lines: list[str], known: Set[str], name: str) -> Header:
    """The line and delimiter that give the most known column names.

    Among equals, prefer a line as wide as the data, then the one nearest above the data.
    """
    best, found, bare = (-1, False, 0), None, None
    for delimiter in _DELIMITERS:
        if delimiter == " " and (bare or (found and best[1])):
            break  # any title splits on blanks, so they are the last resort
        if not any(delimiter in line for line in lines):
            continue
        rows = [split(line, delimiter) for line in lines]
        numeric = [sum(bool(re.match(r"\W*\d", cell)) for cell in row) >= 2 for row in rows]
        widths = Counter(len(row) for row, is_data in zip(rows, numeric, strict=True) if is_data)
        width = widths.most_common(1)[0][0] if widths else 0
        data = [i for i, row in enumerate(rows) if numeric[i] and len(row) == width]
        # A title may hold numbers too, but the next line then does not.
        first = next((i for i in data if i + 1 in data), data[0] if data else None)
        if data[:1] == [0] and width == 2:
            bare = delimiter
        for number, row in enumerate(rows if first is None else rows[: first + 1]):
            count = count_known(row, known)
            if len(row) < 2 or not any(row) or (numeric[number] and not count):
                continue
            if delimiter == " " and len(row) != width:
                continue
            if (score := (count, len(row) == width, number)) > best:
                best, found = score, (number, delimiter)
    if bare and best[0] < 1:
        return Header(["date", "value"], bare, [], 0)
    if found is None:
        raise DataError(
            f"{name} has no header line that names two or more columns, such as 'date,close'."
        )
    return _with_rows_around(lines, *found)


def _with_rows_around(lines: list[str], number: int, delimiter: str) -> Header:
    """pandas saves fields over tickers as three rows, the last of which names the dates."""
    labels = split(lines[number], delimiter)
    for top in range(max(number - 1, 0), number + 1):
        rows = [split(line, delimiter) or [""] for line in lines[top : top + 3]]
        firsts = [key(row[0]) for row in rows]
        if len(rows) == 3 and "ticker" in firsts[:2] and not any(rows[2][1:]):
            tickers = ["", *rows[firsts.index("ticker")][1:]]
            return Header([rows[2][0], *labels[1:]], delimiter, lines[:top], top + 3, tickers)
    return Header(labels, delimiter, lines[:number], number + 1)
