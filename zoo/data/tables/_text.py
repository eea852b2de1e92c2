"""From the bytes of a delimited file to a frame of text cells, indexed by line number."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from zoo.data._schema import DataError, EmptyFile
from zoo.data._spellings import heading_of, look_like_dates
from zoo.data.tables._columns import SYNONYMS, key, side_of
from zoo.data.tables._sources import MAX_CELLS

# Finding the delimiter and the header among the first lines of a text.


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


# From the bytes of a delimited file to a frame of text cells, indexed by line number.


_HEAD = 100  # lines searched for the header
_MAX_COLUMNS = 10_000
_LARGE = 2**20  # bytes
_BLANKS = ["", "-", "null", "NA", "N/A"]
_PLAIN = re.compile(r"\s*-?\d*\.?\d*\s*")
_WORDS = {x for role in ("date", "time", "expiry", "symbol", "underlying") for x in SYNONYMS[role]}
_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp950", "gb18030", "cp932", "cp949", "cp1251", "cp1250")


def read_cells(
    raw: bytes, name: str, encoding: str | None, mark: str | None, known: Set[str]
) -> tuple[pd.DataFrame, np.ndarray, Header]:
    """Return the cells under the header, a flag for rows that do not match it, and the header.

    Columns of text are categorical, so that each distinct spelling is parsed only once. `mark` is
    the decimal mark, if the user gave it.
    """
    text, ends = _as_utf8(raw, name, encoding, known), [0]
    while len(ends) <= _HEAD and ends[-1] < len(text):
        ends.append(text.find(b"\n", ends[-1]) + 1 or len(text))
    head = [text[a : min(b, a + 100_000)] for a, b in pairwise(ends)]
    header = find_header([x.decode(errors="ignore").rstrip("\n") for x in head], known, name)
    body, labels = memoryview(text)[ends[header.end] :], header.labels
    if not re.search(rb"\S", body):
        raise EmptyFile(f"{name} has a header but no rows.")
    sample, quoted = [x.decode(errors="ignore") for x in head[header.end :]], b'"' in text
    cells, width = None, max(len(labels), "".join(sample[:1]).count(header.delimiter) + 1)
    if header.delimiter != " " and width <= _MAX_COLUMNS and (not quoted or _simply_quoted(body)):
        # Between bare commas no number has a decimal comma, so the parser can read them itself.
        if header.delimiter == "," and not (quoted or mark == ",") and len(body) > _LARGE:
            cells = _parse_regular(body, ",", width, _plain_numbers(labels, sample))
        cells = _parse_regular(body, header.delimiter, width, set()) if cells is None else cells
    cells = _parse_any(body, header.delimiter, len(labels), name) if cells is None else cells
    cells.index += header.end + 1

    filled = np.array([_filled(cells[column]) for column in cells])
    used = filled.any(axis=0)
    width = max(i for i, label in enumerate(labels) if label) + 1
    overlong = filled[width:].any(axis=0)[used]
    if overlong.sum() > len(overlong) / 2:
        raise DataError(
            f"{name}, line {cells.index[used][overlong][0]}: most rows have more fields than "
            f"the {width} in the header. Name every column, and put any number that contains "
            f"{header.delimiter!r} in quotes."
        )
    if header.delimiter == " ":  # where a missing field shifts the later ones
        overlong |= ~filled[width - 1][used]
    cells = cells.iloc[:, :width] if used.all() else cells.iloc[used, :width]
    labels = [label or f"Unnamed: {i}" for i, label in enumerate(labels[:width])]
    return cells.set_axis(labels, axis=1), overlong, header


def _as_utf8(raw: bytes, name: str, encoding: str | None, known: Set[str]) -> bytes:
    encoding = next((each for mark, each in _MARKS.items() if raw.startswith(mark)), encoding)
    start = raw[:1000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding or not raw.isascii():
        try:
            text = raw.decode("utf-8" if raw.startswith(codecs.BOM_UTF8) else encoding or "utf-8")
        except UnicodeError:
            text = raw.decode(encoding or _code_page(raw, known), errors="replace")
        raw = text.replace("\ufeff", "").encode(errors="replace")
    raw = raw.rstrip(b"\x00\x1a")
    if b"\x00" in raw:
        raw = re.sub(rb'(?<!\x00)\x00++(?=[,;\t|"\r\n])', b"", raw)  # as padding
        if raw.count(0) > 1 + len(raw) / 1000:
            raise DataError(f"{name} is not a text file. Save it as CSV, or pass a DataFrame.")
        raw = raw.replace(b"\x00", b"?")  # a stray one spoils only its cell
    if not re.search(rb"\S", raw):
        raise EmptyFile(f"{name} is empty.")
    if re.match(rb"\s*(<(?!\w+>[,;\t])[!?a-zA-Z]|\[?\s*\{)", raw):
        raise DataError(f"{name} is a web page, XML or JSON. Pass a CSV file or a DataFrame.")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


def _code_page(raw: bytes, known: Set[str]) -> str:
    """The one that shows the most known column names. Dates and numbers are the same in all."""

    def score(page: str) -> int:
        return count_known(re.split(r'[,;\t|"\r\n]', raw[:5000].decode(page, "replace")), known)

    return max(_CODE_PAGES, key=score)


def _plain_numbers(labels: list[str], sample: list[str]) -> set[int]:
    """The columns that start with plain numbers, and are not dates or names."""
    columns = list(zip(*(line.split(",") for line in sample), strict=False))
    return {
        i
        for i, (label, cells) in enumerate(zip(labels, columns, strict=False))
        if i > 1 and key(label) not in _WORDS and all(map(_PLAIN.fullmatch, cells))
    }


def _parse_regular(
    body: memoryview, mark: str, width: int, floats: set[int]
) -> pd.DataFrame | None:
    """The quick way, for rows of one line and `width` fields each. None if they are not."""
    words = pa.dictionary(pa.int32(), pa.string())
    types = {str(i): pa.float64() if i in floats else words for i in range(width)}
    try:
        table = pa.csv.read_csv(
            pa.BufferReader(body),
            pa.csv.ReadOptions(column_names=list(types), block_size=2**20),
            pa.csv.ParseOptions(delimiter=mark, ignore_empty_lines=False),
            pa.csv.ConvertOptions(column_types=types, null_values=_BLANKS, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    columns = {}
    for i, column in enumerate(table.columns):
        if i in floats:
            columns[i] = column.to_numpy()
        else:
            whole = column.combine_chunks()
            columns[i] = _categorical(whole.indices.to_numpy(), whole.dictionary)
    return pd.DataFrame(columns, copy=False)


def _simply_quoted(body: memoryview) -> bool:
    """Whether every quotation mark is closed on its own line, and none follows a blank."""
    codes = np.frombuffer(body, dtype=np.uint8)
    marks = np.flatnonzero(codes == ord('"'))
    before_ends = np.searchsorted(marks, np.flatnonzero(codes == ord("\n")))
    return not (len(marks) % 2 or (before_ends % 2).any() or re.search(b' "', body))


def _parse_any(body: memoryview, delimiter: str, width: int, name: str) -> pd.DataFrame:
    """Every row, however ragged, indexed by its line counted from 0."""
    codes = np.frombuffer(body, dtype=np.uint8)
    ends = np.append(np.flatnonzero(codes == ord("\n")), len(codes))
    marks = np.searchsorted(np.flatnonzero(codes == ord(delimiter)), ends)
    widest = max(int(np.diff(marks, prepend=0).max()) + 1, width)
    if widest > _MAX_COLUMNS or widest * len(ends) > MAX_CELLS:
        raise DataError(
            f"{name} has {len(ends):,} lines of up to {widest:,} fields. The limits are "
            f"{_MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells."
        )
    try:
        cells = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(widest),
            index_col=False,
            dtype=object,  # "category" would convert some spellings to numbers
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError:
        return _without_stray_quotes(body, delimiter, width, name)
    cells = cells.apply(lambda column: _categorical(*pd.factorize(column)))
    if len(cells) < len(ends) - (codes[-1] == ord("\n")):  # some quoted cell spans lines
        for spellings in (cells[column].cat.categories for column in cells):
            spanning = spellings[spellings.str.contains("\n")]
            if (spanning.str.count(re.escape(delimiter)) >= width - 1).any():
                return _without_stray_quotes(body, delimiter, width, name)
        breaks = sum(cells[column].str.count("\n").to_numpy(dtype=int) for column in cells)
        cells.index += np.cumsum(breaks) - breaks
    return cells


def _without_stray_quotes(body: memoryview, delimiter: str, width: int, name: str) -> pd.DataFrame:
    """The same, once each mark that would swallow other rows spoils only its own cell."""
    lines = bytes(body).split(b"\n")
    if not any(line.count(b'"') % 2 for line in lines):
        raise DataError(f"{name} has a quotation mark that is never closed.")
    mended = [b"?".join(x.rsplit(b'"', 1)) if x.count(b'"') % 2 else x for x in lines]
    return _parse_any(memoryview(b"\n".join(mended)), delimiter, width, name)


def _categorical(codes: np.ndarray, spellings: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.array(spellings, "str"), validate=False)


def _filled(column: pd.Series) -> np.ndarray:
    if column.dtype != "category":
        return column.notna().to_numpy()
    filled = np.asarray(column.cat.categories.str.strip() != "")
    return np.ones(len(column), bool) if filled.all() else filled[column.cat.codes]
