"""From paths, folders and archives to the files in them, within limits on their size."""

import bz2
import csv
import glob
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from zoo.data._schema import DataError, Ledger
from zoo.data.tables._columns import key

# An Excel sheet as delimited text, so that titles and footers are handled as in any file.


_MAX_CELLS = 50_000_000
_ALSO = {"quotes": "options", "prices": "underlying"}


def workbook_text(
    raw: bytes, name: str, table: str, chosen: str | None, mark: str, ledger: Ledger
) -> str:
    """The sheet that was `chosen`, else the one named like the table, else the only one in use."""
    import openpyxl

    try:
        # It warns of styles and extensions, which do not matter here.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            book = openpyxl.load_workbook(
                io.BytesIO(raw), read_only=not _has_merges(raw), data_only=True
            )
            sheet = _choose(book.worksheets, name, table, chosen)
            if len(book.worksheets) > 1:
                ledger.note(f"The {table} are the sheet {sheet.title!r} of {name}.")
            out, cells = io.StringIO(), 0
            writer = csv.writer(out, lineterminator="\n")
            for row in _rows(sheet):
                if (cells := cells + len(row) + 1) > _MAX_CELLS:
                    raise DataError(f"{name} has over {_MAX_CELLS:,} cells. Save it as CSV.")
                writer.writerow(_text(cell, mark) for cell in row)
    except DataError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, SyntaxError):
        raise DataError(f"{name} is a damaged or incomplete workbook.") from None
    return out.getvalue()


def _has_merges(raw: bytes) -> bool:
    """Whether there are merged cells, which the quick way of reading does not show."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        return any(b"mergeCell " in archive.read(name) for name in parts)


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """With a cell that spans rows repeated on each."""
    spans = sheet.merged_cells.ranges if hasattr(sheet, "merged_cells") else []
    above = {(i, x.min_col) for x in spans for i in range(x.min_row + 1, x.max_row + 1)}
    last: list[Any] = []
    for i, row in enumerate(sheet.iter_rows(), start=1):
        last = [last[j] if (i, j + 1) in above else cell for j, cell in enumerate(row)]
        yield last


def _choose(sheets: list[Any], name: str, table: str, chosen: str | None) -> Any:
    for sheet in (x for x in sheets if hasattr(x, "reset_dimensions")):
        sheet.reset_dimensions()  # some programs declare them wrongly
    used = [x for x in sheets if any(map(any, x.iter_rows(max_row=200, values_only=True)))]
    if not used:
        raise DataError(f"{name} is empty.")
    for wanted in (table, _ALSO.get(table)) if chosen is None else [chosen]:
        for sheet in used:
            if wanted is not None and key(sheet.title) == key(wanted):
                return sheet
    if len(used) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in used)
        raise DataError(f"{name} has the sheets {titles}. Pass sheet={{{table!r}: ...}}.")
    return used[0]


def _text(cell: Any, mark: str) -> str:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else " ".join(str(value).split())
    # A cell that shows 5% holds 0.05, even under a header that says percent.
    is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    text = repr(100 * value if is_percent else value)
    # A fourth decimal shows that the point does not separate thousands.
    return text.replace(".", mark) + "0" * bool(re.search(r"\.\d{3}$", text)) + "%" * is_percent


# From paths, folders and archives to the files in them, within limits on their size.


type One = str | os.PathLike[str] | IO[Any] | pd.Series | pd.DataFrame
type Source = One | Sequence[One]

MAX_BYTES = 8 * 2**30
"""Of one table's files together, and again once they are unpacked."""
MAX_CELLS = 10**9
_MAX_FILES = 100_000
_MAX_RATIO, _ANY_RATIO = 200, 2**26  # real tables pack 5 to 20 to one
_MAX_DEPTH = 3
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_SUFFIXES = {"csv", "tsv", "txt", "dat", "prn", "xls", "xlsx", "xlsm", "parquet", "pq"}
_SUFFIXES |= {"gz", "bz2", "xz", "zip"}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


@dataclass(frozen=True)
class File:
    """The bytes of a delimited text, or a frame."""

    name: str
    content: bytes | pd.Series | pd.DataFrame
    encoding: str | None = None
    folders: tuple[str, ...] = ()
    """Those that hold it, outermost first."""


def _is_open_file(part: Any) -> bool:
    # A frame's column named "read" is an attribute too, but is no method.
    return callable(getattr(part, "read", None))


def _is_records(part: Any) -> bool:
    """Whether it is a list of rows that each name their cells."""
    return (
        isinstance(part, list | tuple)
        and len(part) > 0
        and all(isinstance(x, Mapping) and not any(map(is_list_like, x.values())) for x in part)
    )


def _parts(given: Any) -> list[Any]:
    """The sources in a collection of them. Anything else is one source."""
    is_one = isinstance(given, Mapping | pd.Series | pd.DataFrame) or hasattr(given, "to_pandas")
    if is_one or _is_open_file(given) or not is_list_like(given):
        return [given]
    if isinstance(given, np.ndarray) and (given.ndim > 1 or given.dtype.kind not in "OU"):
        return [given]
    items: Iterable[Any] = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    parts = list(items)
    return [parts] if _is_records(parts) else parts


def _as_pandas(part: Any) -> Any:
    """Records, dicts and other libraries' frames as pandas objects, and all else as it is."""
    if isinstance(part, pd.Series | pd.DataFrame):
        return part
    if hasattr(part, "to_pandas"):
        return part.to_pandas()
    if isinstance(part, Mapping):
        return pd.DataFrame(part) if any(map(is_list_like, part.values())) else pd.Series(part)
    if _is_records(part) or (isinstance(part, np.ndarray) and part.dtype.names):
        return pd.DataFrame(part)
    return part


class Unpacker:
    """Opens the sources of one table, such as "quotes"."""

    def __init__(self, table: str, sheet: str | None, mark: str | None, ledger: Ledger) -> None:
        self.mark = mark or "."
        self.table, self.sheet, self.ledger, self.left = table, sheet, ledger, MAX_BYTES

    def files(self, given: Source) -> Iterator[File]:
        found = [x for part in _parts(given) for x in self._paths(part)]
        if not found:
            raise DataError(f"The list of {self.table} is empty.")
        try:
            size = sum(x.stat().st_size for x in found if isinstance(x, Path))
            if size > MAX_BYTES or len(found) > _MAX_FILES:
                raise self._too_large(f"The {self.table}")
            for i, part in enumerate(found):
                if isinstance(part, pd.Series | pd.DataFrame):
                    yield File(f"the {self.table}" + f" [{i}]" * (len(found) > 1), part)
                elif isinstance(part, Path):
                    yield from self._on_disk(part)
                else:
                    name = Path(str(getattr(part, "name", f"the {self.table}"))).name
                    if isinstance(content := part.read(), str):
                        yield File(name, content.encode(), "utf-8")
                    else:
                        yield from self._unpack(name, content, 0)
        except UnicodeError:
            raise DataError(f"The {self.table} are not in that encoding. Pass the path.") from None
        except OSError as error:
            raise DataError(f"Cannot read {error.filename}: {error.strerror}.") from None

    def _on_disk(self, path: Path) -> Iterator[File]:
        folders = path.absolute().parent.parts
        # The files of a partitioned table differ only in their folders.
        partitions = list(takewhile(lambda folder: "=" in folder, reversed(folders)))
        name = "/".join([*reversed(partitions), path.name])
        with path.open("rb") as stream:
            for file in self._unpack(name, self._read(name, stream), 0):
                yield replace(file, folders=folders + file.folders)

    def _paths(self, part: Any) -> list[Any]:
        if _is_open_file(part):
            return [part]
        if not isinstance(part, str | os.PathLike):
            return [self._frame(part)]
        if not str(part).strip():
            raise self._wrong_type("an empty text")
        path = Path(os.path.expanduser(part))
        if os.path.isdir(path):
            names = [x.relative_to(path).as_posix() for x in path.rglob("*") if x.is_file()]
            return [path / name for name in self._tables_among(names, str(path))]
        if not os.path.exists(path) and (matches := sorted(glob.glob(str(path)))):
            return [x for match in matches for x in self._paths(match)]
        return [path]

    def _frame(self, part: Any) -> pd.Series | pd.DataFrame:
        """A table in memory, if it names its own columns or dates."""
        try:
            frame = _as_pandas(part)
        except (ValueError, TypeError) as error:
            raise self._wrong_type(f"this {type(part).__name__} ({error})") from None
        if not isinstance(frame, pd.Series | pd.DataFrame):
            unlabelled = " without dates or column names" * is_list_like(part)
            raise self._wrong_type(type(part).__name__ + unlabelled)
        return frame

    def _wrong_type(self, found: str) -> DataError:
        example = "a Series with dates, such as pd.Series(values, index=dates)"
        if self.table == "quotes":
            example = "pd.DataFrame(values, columns=['date', 'expiry', 'strike', 'type', 'price'])"
        elif self.table == "rates":
            example = f"one number, or {example}"
        return DataError(
            f"{self.table} must be a path, a pandas Series or DataFrame with dates, or a list of "
            f"those, not {found}. Pass {example}."
        )

    def _tables_among(self, names: list[str], where: str) -> list[str]:
        """Leave out hidden files, lock files and those of other kinds."""
        paths = [PurePosixPath(name) for name in sorted(names)]
        shown = [
            x for x in paths if not any(p.startswith((".", "~$", "__", "_SUCC")) for p in x.parts)
        ]
        kept = [x for x in shown if x.suffix[1:].lower() in _SUFFIXES or len(shown) == 1]
        kept = [x for x in kept if x.stem.lower() not in ("readme", "license", "licence")]
        if not kept:
            raise DataError(f"{where} holds no CSV, Excel or Parquet file.")
        if others := sorted(set(shown) - set(kept)):
            more = f" and {len(others) - 1} more" * (len(others) > 1)
            self.ledger.note(f"In {Path(where).name}, {others[0]}{more} was taken for no table.")
        return list(map(str, kept))

    def _too_large(self, name: str) -> DataError:
        return DataError(
            f"{name} would pass the limit of {MAX_BYTES / 2**30:g} GiB or {_MAX_FILES:,} files for "
            "one table. Keep one underlying, or the dates and columns that you need."
        )

    def _check(self, name: str, size: int, packed: int | None) -> None:
        if size > self.left:
            raise self._too_large(name)
        if packed is not None and size > max(_ANY_RATIO, _MAX_RATIO * packed):
            raise DataError(
                f"{name} unpacks to over {_MAX_RATIO} times its size, which no real table does. "
                "If you trust it, unpack it first."
            )

    def _read(self, name: str, stream: IO[bytes], packed: int | None = None) -> bytes:
        chunks: list[bytes] = []
        while chunk := stream.read(2**26):
            chunks.append(chunk)
            self._check(name, sum(map(len, chunks)), packed)
        return b"".join(chunks)

    def _unpack(self, name: str, raw: bytes, depth: int) -> Iterator[File]:
        if depth > _MAX_DEPTH:
            raise DataError(f"{name} is packed too many times over. Unpack it first.")
        module = next((x for start, x in _STREAMS.items() if raw.startswith(start)), None)
        try:
            if module:
                with module.open(io.BytesIO(raw)) as stream:
                    yield from self._unpack(name, self._read(name, stream, len(raw)), depth + 1)
            elif raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                yield from self._unzip(name, raw, depth)
            elif raw.startswith(b"PAR1"):
                yield File(name, self._parquet(name, raw))
            elif raw.startswith(b"\xd0\xcf\x11\xe0"):
                raise DataError(f"{name} is an old or locked Excel file. Save it as .xlsx or CSV.")
            else:
                self.left -= len(raw)
                yield File(name, raw)
        except _DAMAGE:
            raise DataError(f"{name} is a damaged or incomplete archive or workbook.") from None

    def _unzip(self, name: str, raw: bytes, depth: int) -> Iterator[File]:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = {
                str(PurePosixPath(x.filename)): x for x in archive.infolist() if not x.is_dir()
            }
            # No member is read past the size that it declares.
            self._check(name, sum(x.file_size for x in members.values()), len(raw))
            if any(x.flag_bits & 1 for x in members.values()):
                raise DataError(f"{name} needs a password. Unpack it first.")
            if "xl/workbook.xml" in members:
                text = workbook_text(raw, name, self.table, self.sheet, self.mark, self.ledger)
                yield File(name, text.encode(), "utf-8")
            elif "mimetype" in members or "[Content_Types].xml" in members:
                raise DataError(f"{name} is not an .xlsx workbook. Save it as one, or as CSV.")
            else:
                for member in self._tables_among(list(members), name):
                    content = archive.read(members[member])
                    for file in self._unpack(f"{name}/{member}", content, depth + 1):
                        yield replace(file, folders=PurePosixPath(member).parent.parts)

    def _parquet(self, name: str, raw: bytes) -> pd.DataFrame:
        import pyarrow as pa
        from pyarrow import parquet

        try:
            about = parquet.read_metadata(pa.BufferReader(raw))
            size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
            size = max(size, 8 * about.num_rows * about.num_columns)
            self._check(name, size, None)
            self.left -= size
            return parquet.read_table(pa.BufferReader(raw)).to_pandas()
        except (pa.ArrowException, OSError):
            raise DataError(f"{name} is a damaged or incomplete Parquet file.") from None
