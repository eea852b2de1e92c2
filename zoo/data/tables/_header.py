"""Finding the delimiter and the header among the first lines of a text."""

import csv
import re
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest

import pandas as pd

from zoo.data._errors import DataError
from zoo.data.spellings import heading_of, look_like_dates
from zoo.data.tables._columns import SYNONYMS, key, side_of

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


def _is_of_a_grid(row: list[str]) -> bool:
    """Whether its labels are tenors or deltas, which start with digits as data do."""
    has_numbers = any(re.fullmatch(r"[-+\d.,%]+", cell) for cell in row)
    return not has_numbers and sum(heading_of(cell) is not None for cell in row) >= 2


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
            count = count_known(row, known) or int(_is_of_a_grid(row))
            is_short = number + 1 == first and _lacks_first(row, rows[first:], delimiter, known)
            fits = is_short or len(row) == width
            if len(row) + is_short < 2 or not any(row) or (numeric[number] and not count):
                continue
            if delimiter == " " and not fits:
                continue
            if (score := (count, fits, number)) > best:
                best, found = score, (number, delimiter, is_short)
    if bare and best[0] < 1:
        return Header(["date", "value"], bare, [], 0)
    if found is None:
        raise DataError(
            f"{name} has no header line that names two or more columns, such as 'date,close'."
        )
    return _with_rows_around(lines, *found)


def _lacks_first(labels: list[str], rows: list[list[str]], delimiter: str, known: Set[str]) -> bool:
    """Whether the rows start with a name of their own that has no label, as R writes them."""
    rows = [row for row in rows[:-1] or rows if any(row)]  # the last line may be cut off
    count, rows = len(rows), [row for row in rows if len(row) == len(labels) + 1]
    if not labels or len(rows) <= count / 2 or not any(row[-1] for row in rows):
        return False
    columns = pd.DataFrame(rows, dtype="str")
    is_dated = [bool(look_like_dates(columns[i]).mean() > 0.5) for i in columns]
    dates = [i for i, label in enumerate(labels) if key(label) in SYNONYMS["date"]]
    if dates:
        return is_dated[dates[0] + 1] and not is_dated[dates[0]]
    if key(labels[0]) in known:
        return columns[0].is_unique or is_dated[0]
    # A bare comma inside a number would add a field too.
    joined = [columns[i] + "," + columns[i + 1] for i in range(len(labels))]
    is_split = any(x.str.fullmatch(r"-?\d+,(?:\d+|\d{3}\.\d+)").all() for x in joined)
    return any(is_dated[:2]) and not (delimiter == "," and is_split)


def _under_groups(labels: list[str], above: list[str]) -> list[str]:
    """A surface's deltas or tenors may each span several columns, such as "Mid" and "Spread"."""
    if len(set(labels)) == len(labels) or not _is_of_a_grid(above):
        return labels
    group, joined = "", []
    for label, own in zip_longest(labels, above[: len(labels)], fillvalue=""):
        group = own or group
        joined.append(f"{group} {label}".strip() if heading_of(group) else label or own)
    return joined


def _with_rows_around(lines: list[str], number: int, delimiter: str, is_short: bool) -> Header:
    """pandas saves fields over tickers as three rows, the last of which names the dates."""
    labels = [""] * is_short + split(lines[number], delimiter)
    if number:
        labels = _under_groups(labels, split(lines[number - 1], delimiter))
    for top in range(max(number - 1, 0), number + 1):
        rows = [split(line, delimiter) or [""] for line in lines[top : top + 3]]
        firsts = [key(row[0]) for row in rows]
        if len(rows) == 3 and "ticker" in firsts[:2] and rows[2][0] and not any(rows[2][1:]):
            tickers = ["", *rows[firsts.index("ticker")][1:]]
            return Header([rows[2][0], *labels[1:]], delimiter, lines[:top], top + 3, tickers)
    return Header(labels, delimiter, lines[:number], number + 1)
