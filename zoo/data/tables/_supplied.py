"""What a table of quotes lacks, from the user, its title lines or its file's name."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data.tables._table import Table

_WRITTEN = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][a-z]{3,9}[- ]\d{4}|[a-z]{3,9}\.? \d\d?,? \d{4}"
_TITLE_DATE = re.compile(
    rf"(?:^|[\",;\t(])\s*(?:(?:quote|trade) )?(?:date|as of)\W{{1,3}}(?:[a-z]+day,? )?({_WRITTEN})"
    r"(?:,? (?:at )?(\d\d?:\d\d(?: ?[ap]m)?))?",
    re.IGNORECASE | re.MULTILINE,
)
_TITLE_SPOT = re.compile(r"\b(?:last|spot|underlying price): *(\d[\d.,]*\d|\d)", re.IGNORECASE)
_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)(?!\d)")
_MAY_BE_OF_A_TRADE = ("time", "day", "timestamp", "datetime")
_OPENING = pd.Timedelta(hours=9, minutes=30)


def with_supplied(table: Table, title: list[str]) -> Table:
    """Add a column for each such fact."""
    facts, text = {}, "\n".join(title)
    date = table.find("date")
    undated = date is None or table.keys[date] in _MAY_BE_OF_A_TRADE
    if undated and (found := _TITLE_DATE.search(text)):
        facts["date"] = found[1], found[2]
    values = {}
    if table.find_numbers("spot") is None and (found := _TITLE_SPOT.search(text)):
        # Beside commas that separate fields, one in the number would be the next field's start.
        is_quoted = text[: found.start()].count('"') % 2
        values["spot"] = found[1] if is_quoted else found[1].split(table.delimiter)[0]
    for role, value in table.options.supply.items():
        column = table.find_numbers(role) if role == "spot" else table.find(role)
        if column is not None and not (role == "date" and undated):
            raise DataError(
                f"{table.name} has the {role} already, in {table.label(column)!r}. Leave it out "
                "of supply."
            )
        values[role] = _date_in_name(table.name) if value == "filename" else _text(table, value)
    if "date" in facts and "date" not in values:
        values["date"] = _last_trading_day(table, *facts["date"])
    if date is not None and undated and "date" not in values:
        table.ledger.note(
            f"The quotes are dated by {table.label(date)!r}. If that is the time of their last "
            "trades, pass supply={'date': ...}."
        )
    if not values:
        return table
    cells, same = table.cells.copy(), np.zeros(len(table.cells), np.int8)
    for role, value in values.items():
        column = pd.Categorical.from_codes(same, pd.array([value], "str"))
        cells.insert(0, role, column, allow_duplicates=True)
    return replace(table, cells=cells)


def _text(table: Table, value: object) -> str:
    # With an exponent, a number's point cannot be taken for a thousands separator.
    if isinstance(value, float):
        return f"{value:.17e}".replace(".", table.options.decimal or ".")
    return str(value)


def _date_in_name(name: str) -> str:
    dates = {"-".join(parts) for parts in _IN_NAME.findall(name.rpartition("/")[2])}
    if len(dates) != 1:
        raise DataError(f"The name {name} must hold exactly one date, such as 2024-01-31.")
    return dates.pop()


def _last_trading_day(table: Table, written: str, clock: str | None) -> str:
    """A title with a time of day tells when the file was fetched, which may be a Sunday."""
    table.ledger.note("The quotes' date comes from the title lines.")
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
    return f"{day:%Y-%m-%d}"
