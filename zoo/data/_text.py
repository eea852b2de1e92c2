"""From the bytes of a delimited file to a frame of text cells, indexed by line number."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from zoo.data._columns import KNOWN, key
from zoo.data._errors import DataError

_DELIMITERS = ",;\t| "
_HEAD = 100  # lines searched for the header
_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
}


def read_cells(path: Path) -> tuple[pd.DataFrame, np.ndarray, str]:
    """Return the cells under the header, a flag for rows with cells beyond it, and the delimiter.

    The columns are categorical, so that each distinct spelling is parsed only once.
    """
    text = _decode(_read_bytes(path), path.name)
    head = [line[:10_000] for line in text.split("\n", _HEAD)[:_HEAD]]
    header, delimiter = _find_header(head, path.name)
    labels = _split(head[header], delimiter)
    body = (text.split("\n", header + 1)[header + 1 :] or [""])[0].encode()
    if not body.strip():
        raise DataError(f"{path.name} has a header but no rows.")
    cells = _parse(body, delimiter, len(labels), path.name)
    cells.index += header + 2

    filled = np.column_stack([_filled(cells[column]) for column in cells])
    used = filled.any(axis=1)
    width = max(i for i, label in enumerate(labels) if label) + 1
    overlong = filled[used, width:].any(axis=1)
    if overlong.sum() > len(overlong) / 2:
        raise DataError(
            f"{path.name}, line {cells.index[used][overlong][0]}: most rows have more fields than "
            f"the {width} in the header. Name every column, and put any number that contains "
            f"{delimiter!r} in quotes."
        )
    return cells.iloc[used, :width].set_axis(labels[:width], axis=1), overlong, delimiter


def _read_bytes(path: Path) -> bytes:
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise DataError(f"{path.name} is a damaged or incomplete gzip file.") from None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    for start, kind in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise DataError(f"{path.name} is {kind}. Save it as CSV, or pass a pandas DataFrame.")
    return raw


def _decode(raw: bytes, name: str) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    start = raw[:1000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Dates, numbers and known column names are ASCII, which legacy code pages agree on.
        text = raw.decode(encoding or "cp1252", errors="replace")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise DataError(f"{name} is not a text file. Save it as CSV, or pass a pandas DataFrame.")
    if not text.strip():
        raise DataError(f"{name} is empty.")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def _find_header(lines: list[str], name: str) -> tuple[int, str]:
    """The line and delimiter that give the most known column names.

    Among equals, prefer a line as wide as the data, then the one nearest above the data.
    """
    best, found = (-1, False, 0), None
    for delimiter in _DELIMITERS:
        if delimiter == " " and found is not None and best[1]:
            break  # any title splits on blanks, so they are the last resort
        rows = [_split(line, delimiter) for line in lines]
        numeric = [sum(bool(re.match(r"\W*\d", cell)) for cell in row) >= 2 for row in rows]
        widths = Counter(len(row) for row, data in zip(rows, numeric, strict=True) if data)
        width = widths.most_common(1)[0][0] if widths else 0
        first = next((i for i, row in enumerate(rows) if numeric[i] and len(row) == width), _HEAD)
        for number, row in enumerate(rows[: first + 1]):
            known = len(KNOWN.intersection(map(key, row)))
            if len(row) < 2 or not any(row) or (numeric[number] and not known):
                continue
            if delimiter == " " and len(row) != width:
                continue
            if (score := (known, len(row) == width, number)) > best:
                best, found = score, (number, delimiter)
    if found is None:
        raise DataError(
            f"{name} has no header line that names two or more columns, such as 'date,close'."
        )
    return found


def _parse(body: bytes, delimiter: str, width: int, name: str) -> pd.DataFrame:
    """Every row, however ragged, indexed by its line counted from 0."""
    codes = np.frombuffer(body, dtype=np.uint8)
    ends = np.append(np.flatnonzero(codes == ord("\n")), len(codes))
    marks = np.searchsorted(np.flatnonzero(codes == ord(delimiter)), ends)
    widest = max(int(np.diff(marks, prepend=0).max()) + 1, width)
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
        raise DataError(f"{name} has a quotation mark that is never closed.") from None
    cells = cells.apply(lambda column: pd.Categorical.from_codes(*pd.factorize(column)))
    if len(cells) < len(ends) - body.endswith(b"\n"):  # some quoted cell spans lines
        breaks = sum(cells[column].str.count("\n").to_numpy(dtype=int) for column in cells)
        cells.index += np.cumsum(breaks) - breaks
    return cells


def _filled(column: pd.Series) -> np.ndarray:
    return np.asarray(column.cat.categories.str.strip() != "")[column.cat.codes]
