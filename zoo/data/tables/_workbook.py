"""An Excel sheet as delimited text, so that titles and footers are handled as in any file."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from zoo.data._errors import DataError
from zoo.data._ledger import Ledger
from zoo.data.tables._columns import key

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
