"""One view of files or pandas objects: columns found by role and read as dates or numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import (
    is_bool_dtype,
    is_datetime64_any_dtype,
    is_numeric_dtype,
    union_categoricals,
)

from zoo.data._calendar import FIRST_YEAR, LAST_YEAR
from zoo.data._schema import DATE, DataError, Ledger, Unsettled
from zoo.data._spellings import (
    Numerals,
    decimal_mark,
    in_the_past,
    in_zone,
    instants,
    look_like_dates,
    parse_dates,
    refuse_half_converted,
)
from zoo.data.tables._columns import (
    KNOWN,
    SYNONYMS,
    UNNAMED,
    Options,
    Vendor,
    key,
    says_percent,
    vendor_of,
)

_NO_NUMBER = (-99, -99.9, -99.99, -999, -999.99, -9999, -99999)
_NO_NAME = ("", "-", "#N/A", "N/A", "NAN", "NULL", "NONE")
_MOST_LISTED = 60
# The asset's price and an option's go by the same names, so a user may give either for the other.
_TWINS = {"close": "price", "price": "close"}
_CONTRACT = r".*\d{6}[CP][\d.]+|.*-[CP]"


@dataclass
class Table:
    """Raw cells. A column is referred to by its position, since labels may repeat."""

    source: str  # "prices", "quotes", "vix" and so on
    name: str  # for messages
    cells: pd.DataFrame  # indexed by the ledger's numbers of the rows
    overlong: np.ndarray
    options: Options
    ledger: Ledger
    delimiter: str | None = None  # None unless read from text
    is_of_currency: bool = False  # whether its labels name one
    written: Sequence[object] = ()  # the file's own labels, whatever becomes of its columns

    def __post_init__(self) -> None:
        self.written = self.written or list(self.cells.columns)
        self.keys = [key(label) for label in self.cells.columns]
        self._numerals: dict[int, tuple[np.ndarray, Numerals]] = {}

    @cached_property
    def vendor(self) -> Vendor:
        return vendor_of(self.keys)

    def label(self, column: int) -> str:
        return str(self.cells.columns[column])

    def listing(self, columns: list[int] | None = None) -> str:
        """The labels of these columns, or of all that the file has."""
        labels = self.written if columns is None else self.cells.columns[columns]
        shown = ", ".join(repr(str(label)[:40]) for label in labels[:_MOST_LISTED])
        return shown + (", ..." if len(labels) > _MOST_LISTED else "")

    def place(self, *rows: int) -> str:
        return self.ledger.place(*rows)

    def _names(self, role: str) -> tuple[str, ...]:
        """The user's name for the role if this table has it, else the vendor's or the usual."""
        chosen = {name: key(label) for name, label in self.options.named.items()}
        if self.is_named(role):
            return (chosen[role],)
        if role == "expiry" and self.is_named("maturity"):
            return (chosen["maturity"],)
        names = self.vendor.columns.get(role, SYNONYMS.get(role, ()))
        own = ("close", "adjusted", "returns", "vix", "dividend")
        taken = [x for name, x in chosen.items() if (name in own) != (self.source == "quotes")]
        twin = [chosen[_TWINS[role]]] if _TWINS.get(role) in chosen else []
        return (*(name for name in names if name not in taken), *twin)

    def is_named(self, role: str) -> bool:
        """Whether the user named a column of this table for the role."""
        return role in self.options.named and key(self.options.named[role]) in self.keys

    def is_taken(self, column: int) -> bool:
        """Whether the user named a column for any role."""
        return self.keys[column] in map(key, self.options.named.values())

    def names_of(self, column: int) -> set[str]:
        """The keys of a column's label and of what the user called it."""
        given = self.options.columns.items()
        return {self.keys[column]} | {key(x) for x, y in given if key(y) == self.keys[column]}

    def find(self, role: str) -> int | None:
        return self.named(*self._names(role))

    def candidates(self, role: str) -> list[int]:
        """Every column that goes by a name of the role, best first."""
        return [i for name in self._names(role) for i, x in enumerate(self.keys) if x == name]

    def named(self, *names: str) -> int | None:
        for name in names:
            matches = [column for column, each in enumerate(self.keys) if each == name]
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
        for name in self._names(role):
            column = self.named(name)
            if column is not None and self.has_numbers(column):
                return column
        return None

    def find_date(self) -> int | None:
        column = self.find("date")
        if column is not None:
            return column
        # An index saved without a name, or a name in another language.
        for column, name in enumerate(self.keys[:2]):
            if name in KNOWN or (self.source == "quotes" and re.search("exp|last|symb", name)):
                break
            if self.has_dates(column) or not (self.source == "quotes" or self.has_numbers(column)):
                return column
            if not re.fullmatch(UNNAMED, name):
                break
        return None

    def date_column(self) -> int:
        if (column := self.find_date()) is not None:
            return column
        problem = f"Found no dates in {self.name}, whose columns are {self.listing()}."
        for column in filter(self.has_dates, range(len(self.keys))):
            raise Unsettled(f"{problem} Name them with", columns={"date": self.label(column)})
        fix = "" if self.delimiter else ", or put the dates in the index"
        raise DataError(f"{problem} Add a column 'date'{fix}.")

    def has_dates(self, column: int) -> bool:
        """Whether most of a column's cells are written as dates."""
        if is_datetime64_any_dtype(self.cells.iloc[:, column]):
            return True
        codes, words = self.words(column)
        return bool(len(codes) and look_like_dates(words)[codes].mean() > 0.5)

    def labels(self, column: int) -> pd.Categorical:
        """A column of names, in capitals."""
        codes, words = self.words(column)
        return pd.Categorical(words.str.upper().mask(words.str.upper().isin(_NO_NAME)))[codes]

    def underlyings(self, besides: int | None = None) -> pd.Categorical | None:
        """Whose each row is, if a column says."""
        for column in (x for x in self.candidates("underlying") if x != besides):
            if self.keys[column] == "underlying" and self.has_numbers(column):
                continue  # its price
            names = self.labels(column)
            if len(names.categories) and not names.categories.str.fullmatch(_CONTRACT).any():
                return names
        return None

    def frame(self, **columns: np.ndarray | pd.Categorical) -> pd.DataFrame:
        """Parsed columns with their row numbers, less the rows that were split wrongly."""
        rows = pd.DataFrame({"row": self.cells.index.to_numpy(), **columns}, copy=False)
        return self.ledger.drop(self.source, rows, {"wrong number of fields": self.overlong})

    def words(self, column: int) -> tuple[np.ndarray, pd.Series]:
        """Each row's code, and the distinct trimmed spellings that the codes index."""
        values = self.cells.iloc[:, column]
        if self.delimiter and values.dtype == "category":
            codes, text = values.cat.codes.to_numpy(), pd.Series(values.cat.categories, dtype="str")
        else:
            if values.dtype == object:  # whose cells may be lists
                values = values.map(str, na_action="ignore")
            elif values.dtype.kind == "m":
                values = values / pd.Timedelta(days=1)
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
            text = pd.Series(np.asarray(distinct, dtype=object)).astype("str").fillna("")
        if not text.str.isascii().all():
            text = text.str.normalize("NFKC").str.replace("\u200b", "")
        text = text.str.strip()
        # Spreadsheets guard text against conversion as '123 or ="123".
        return codes, text.str.replace(r"""^(?:="|')|['"]$""", "", regex=True)

    def dates(self, *columns: int) -> list[np.ndarray]:
        """Read date columns together, so that one can settle the other's order of day and month.

        The first is that of the observations.
        """
        dates, written, zone = {}, {}, self.options.timezone
        for column in columns:
            values = self.cells.iloc[:, column]
            if isinstance(values.dtype, pd.PeriodDtype):
                values = values.dt.end_time
            if not is_datetime64_any_dtype(values):
                written[column] = self.words(column)
                continue
            local = pd.DatetimeIndex(values).tz_localize(None).normalize()
            plausible = (local.year >= FIRST_YEAR) & (local.year <= LAST_YEAR)
            dates[column] = local.where(plausible).to_numpy(dtype=DATE)
            if str(values.dt.tz) == "UTC" or (values.dt.tz and zone):
                moments = values.dt.tz_convert("UTC").where(plausible)
                dates[column] = in_zone(dates[column], moments, zone, self.name)
        if written:
            spellings = pd.concat([text for _, text in written.values()], ignore_index=True)
            monthly = self.source != "quotes"
            parsed, note = parse_dates(spellings, self.options.dayfirst, monthly, self.name)
            if note:
                self.ledger.note(note)
            for column, (codes, text) in written.items():
                own, parsed = parsed[: len(text)], parsed[len(text) :]
                refuse_half_converted(text, own, self.name)
                own = in_the_past(text, own) if column == columns[0] else own
                if text.str.contains(r":|\d{9}").any():
                    own = in_zone(own, instants(text), zone, self.name)
                dates[column] = own[codes]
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
        if is_datetime64_any_dtype(values):
            return False
        return any(valid.any() for valid in self._read_numerals(column)[1].valid.values())

    def numbers(self, column: int) -> np.ndarray:
        """Finite floats, or NaN. A cell such as "5%" is 0.05."""
        cells, codes = self.cells.iloc[:, column], None
        if is_numeric_dtype(cells):
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            codes, numerals = self._read_numerals(column)
            values = numerals.values(self.options.decimal or self._decimal_mark(column))
        if not max(_NO_NUMBER) < values.min(initial=0) <= values.max(initial=0) < np.inf:
            values = np.where(np.isfinite(values) & ~np.isin(values, _NO_NUMBER), values, np.nan)
        return values if codes is None else values[codes]

    def percent_signs(self, column: int) -> np.ndarray:
        """Which cells have one."""
        if is_numeric_dtype(self.cells.iloc[:, column]):
            return np.zeros(len(self.cells), bool)
        codes, numerals = self._read_numerals(column)
        return numerals.percent[codes]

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


def stacked(columns: list[pd.Series]) -> pd.Series | pd.Categorical:
    """Columns of cells, end to end."""
    if all(x.dtype == "category" for x in columns):
        return union_categoricals(columns, ignore_order=True)
    return pd.concat(columns, ignore_index=True)


def gather(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The parsed rows of several tables as one frame."""
    if len(parts) == 1:
        return parts[0]
    rows = pd.concat(parts, ignore_index=True)
    return rows.astype({x: "category" for x in ("underlying", "root") if x in rows})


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
