"""One view of a file or a pandas object: columns found by role and read as dates or numbers."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_datetime64_any_dtype, is_numeric_dtype

from zoo.data._calendar import FIRST_YEAR, LAST_YEAR
from zoo.data._columns import SYNONYMS, key, says_percent
from zoo.data._dates import parse_dates
from zoo.data._errors import DataError
from zoo.data._ledger import Ledger
from zoo.data._numbers import Numerals, decimal_mark
from zoo.data._schema import DATE
from zoo.data._text import read_cells

type Source = str | os.PathLike[str] | pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Spelling:
    """What the user said of the way that dates and numbers are written."""

    dayfirst: bool | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.dayfirst not in (True, False, None):
            raise DataError(f"dayfirst must be True, False or None, not {self.dayfirst!r}.")
        if self.decimal not in (".", ",", None):
            raise DataError(f"decimal must be '.', ',' or None, not {self.decimal!r}.")


@dataclass
class Table:
    """Raw cells. A column is referred to by its position, since labels may repeat."""

    source: str  # "prices", "quotes", "vix" or "rates"
    name: str  # for messages
    cells: pd.DataFrame  # indexed by line of the file, or by position
    overlong: np.ndarray
    spelling: Spelling
    ledger: Ledger
    delimiter: str | None = None  # None unless read from a file
    _numerals: dict[int, tuple[np.ndarray, Numerals]] = field(default_factory=dict)

    @classmethod
    def open(cls, given: Source, source: str, spelling: Spelling, ledger: Ledger) -> "Table":
        if isinstance(given, str | os.PathLike):
            path = Path(given).expanduser()
            cells, overlong, delimiter = read_cells(path)
            return cls(source, path.name, cells, overlong, spelling, ledger, delimiter)
        if not isinstance(given, pd.Series | pd.DataFrame):
            raise DataError(
                f"{source} must be the path of a CSV file, or a pandas Series or DataFrame with "
                f"dates, not {type(given).__name__}."
            )
        cells = _flatten(given)
        return cls(source, f"the {source}", cells, np.zeros(len(cells), bool), spelling, ledger)

    def label(self, column: int) -> str:
        return str(self.cells.columns[column])

    def listing(self, columns: list[int] | None = None) -> str:
        columns = list(range(self.cells.shape[1])) if columns is None else columns
        shown = ", ".join(repr(self.label(column)[:40]) for column in columns[:20])
        return shown + (", ..." if len(columns) > 20 else "")

    def place(self, *rows: int) -> str:
        word = "line" if self.delimiter else "row"
        return f"{self.name}, {word}{'s' * (len(rows) > 1)} {' and '.join(map(str, rows))}"

    def find(self, role: str) -> int | None:
        return self.named(*SYNONYMS[role])

    def named(self, *names: str) -> int | None:
        keys = [key(label) for label in self.cells.columns]
        for name in names:
            matches = [column for column, each in enumerate(keys) if each == name]
            if not matches:
                continue
            first = self.cells.iloc[:, matches[0]]
            if not all(first.equals(self.cells.iloc[:, other]) for other in matches[1:]):
                raise DataError(
                    f"In {self.name}, the columns {self.listing(matches)} have the same name but "
                    "different values. Keep one of them."
                )
            return matches[0]
        return None

    def find_numbers(self, role: str) -> int | None:
        """Like `find`, passing over columns that hold no number at all."""
        for name in SYNONYMS[role]:
            column = self.named(name)
            if column is not None and self.has_numbers(column):
                return column
        return None

    def date_column(self) -> int:
        column = self.find("date")
        if column is not None:
            return column
        # An index saved without a name, or a name in another language.
        if self.cells.shape[1] and self.find("expiry") != 0 and not self.has_numbers(0):
            return 0
        raise DataError(
            f"Found no dates in {self.name}: name a column 'date'"
            f"{'' if self.delimiter else ', or put the dates in the index'}. "
            f"Its columns are {self.listing()}."
        )

    def frame(self, **columns: np.ndarray) -> pd.DataFrame:
        """Parsed columns with their row numbers, less the rows that were split wrongly."""
        rows = pd.DataFrame({"row": self.cells.index.to_numpy(), **columns})
        return self.ledger.drop(self.source, rows, {"too many fields": self.overlong})

    def words(self, column: int) -> tuple[np.ndarray, pd.Series]:
        """Each row's code, and the distinct trimmed spellings that the codes index."""
        codes, distinct = pd.factorize(self.cells.iloc[:, column], use_na_sentinel=False)
        text = pd.Series(np.asarray(distinct, dtype=object)).astype("str").fillna("")
        text = text.str.normalize("NFKC").str.replace("\u200b", "").str.strip()
        # Spreadsheets guard text against conversion as '123 or ="123".
        return codes, text.str.replace(r"""^(?:="|')|['"]$""", "", regex=True)

    def dates(self, *columns: int) -> list[np.ndarray]:
        """Read date columns together, so that one can settle the other's order of day and month."""
        dates, written = {}, {}
        for column in columns:
            values = self.cells.iloc[:, column]
            if isinstance(values.dtype, pd.PeriodDtype):
                values = values.dt.end_time
            if is_datetime64_any_dtype(values):
                local = pd.DatetimeIndex(values).tz_localize(None).normalize()
                plausible = (local.year >= FIRST_YEAR) & (local.year <= LAST_YEAR)
                dates[column] = local.where(plausible).to_numpy(dtype=DATE)
            else:
                written[column] = self.words(column)
        if written:
            spellings = pd.concat([text for _, text in written.values()], ignore_index=True)
            parsed, note = parse_dates(spellings, self.spelling.dayfirst, self.name)
            if note:
                self.ledger.note(note)
            for column, (codes, text) in written.items():
                dates[column], parsed = parsed[codes], parsed[len(text) :]
        for column in columns:
            if len(self.cells) and np.isnat(dates[column]).all():
                raise DataError(
                    f"{self.place(self.cells.index[0])}: cannot read "
                    f"{str(self.cells.iat[0, column])[:40]!r}, or anything else in column "
                    f"{self.label(column)!r}, as a date. Write dates as YYYY-MM-DD."
                )
        return [dates[column] for column in columns]

    def has_numbers(self, column: int) -> bool:
        values = self.cells.iloc[:, column]
        if is_numeric_dtype(values):
            return not is_bool_dtype(values) and bool(values.notna().any())
        return any(valid.any() for valid in self._read_numerals(column)[1].valid.values())

    def numbers(self, column: int) -> np.ndarray:
        """Finite floats, or NaN. A cell such as "5%" is 0.05."""
        if is_numeric_dtype(self.cells.iloc[:, column]):
            values = self.cells.iloc[:, column].to_numpy(dtype=float, na_value=np.nan)
        else:
            codes, numerals = self._read_numerals(column)
            values = numerals.values(self.spelling.decimal or self._decimal_mark(column))[codes]
        return np.where(np.isfinite(values), values, np.nan)

    def has_percent_signs(self, column: int) -> bool:
        if is_numeric_dtype(self.cells.iloc[:, column]):
            return False
        numerals = self._read_numerals(column)[1]
        return bool((numerals.percent & (numerals.valid["."] | numerals.valid[","])).any())

    def headed_percent(self, column: int) -> bool:
        return says_percent(self.label(column))

    def _read_numerals(self, column: int) -> tuple[np.ndarray, Numerals]:
        if column not in self._numerals:
            codes, text = self.words(column)
            self._numerals[column] = codes, Numerals(text)
        return self._numerals[column]

    def _decimal_mark(self, column: int) -> str:
        numerals, others = self._read_numerals(column)[1], []
        if not any(numerals.votes().values()) and len(numerals.ambiguous()):
            others = [
                self._read_numerals(other)[1]
                for other, dtype in enumerate(self.cells.dtypes)
                if not is_numeric_dtype(dtype)
            ]
        where = f"{self.name}, column {self.label(column)!r}"
        return decimal_mark(numerals, others, self.delimiter or ",", where)


def _flatten(given: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """A new frame with plain labels, and with any meaningful index among its columns."""
    if isinstance(given, pd.Series):
        given = given.to_frame("value" if given.name is None else str(given.name))
    labels = given.columns
    if labels.nlevels > 1:  # such as (field, ticker): keep the levels that tell columns apart
        levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
        varying = [level for level in levels if level.nunique() > 1] or levels[:1]
        labels = [" ".join(map(str, parts)) for parts in zip(*varying, strict=True)]
    frame = given.set_axis(list(labels), axis=1)
    index = frame.index
    if index.nlevels == 1 and index.name is None and is_numeric_dtype(index):
        return frame.reset_index(drop=True)
    names = ["" if name is None else str(name) for name in index.names]
    return frame.reset_index(names=names, allow_duplicates=True)


def drop_duplicates(
    table: Table, rows: pd.DataFrame, keys: list[str], values: list[str], advice: str
) -> pd.DataFrame:
    """Drop repeats of a row, and refuse rows that share `keys` but differ in `values`."""
    if not rows.duplicated(keys).any():
        return rows
    rows = table.ledger.drop(table.source, rows, {"duplicate": rows.duplicated(keys + values)})
    clashing = rows[rows.duplicated(keys, keep=False)].sort_values([*keys, "row"])
    if len(clashing):
        first, second = clashing.iloc[0], clashing.iloc[1]
        raise DataError(
            f"{table.place(first['row'], second['row'])}: conflicting duplicates on "
            f"{first['date']:%Y-%m-%d}. {advice}"
        )
    return rows
