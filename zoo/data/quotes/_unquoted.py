"""A table of contracts to price, read by the same rules as one of quotes.

A file of quotes may hold anything besides. Here a column is used, or is known to leave the
contract as it is, or is refused: one that was passed over could give the price of another option.
"""

import numpy as np
import pandas as pd

from zoo.data._schema import DataError
from zoo.data.contents import interest_rates
from zoo.data.quotes._contracts import contracts, labels_of, types_in
from zoo.data.quotes._expiries import Labels, before_saturdays, has_expiry
from zoo.data.quotes._times import market_hours, with_gaps, with_times
from zoo.data.tables import SYNONYMS, Table, key

LEVELS = ("forward", "discount", "spot")
_TERMS = ("date", "expiry", "days", "maturity", "tenor", "strike", "time", "expiry_time")
_USED = (*_TERMS, *LEVELS, "am_settlement", "rate", "dividend_yield")
_FLAGS = {"call": "call", "iscall": "call", "put": "put", "isput": "put"}
_OF_A_QUOTE = ("bid", "ask", "price", "settlement", "volume", "implied_vol", "bid_vol", "ask_vol")
_OTHERS = ("delta", "open", "high", "low", "symbol", "root")
_HARMLESS = {name for role in (*_OF_A_QUOTE, *_OTHERS) for name in SYNONYMS[role]}
_HARMLESS |= {"id", "name", "label", "note", "notes", "comment", "description", "index", "book"}
_HARMLESS |= {"openinterest", "gamma", "vega", "theta", "modelprice", "underlyingsymbol"}
_HARMLESS |= {"lower", "upper", "fitlower", "fitupper"}
_QUANTITIES = ("quantity", "qty", "size", "position", "multiplier")


def parse_contracts(table: Table) -> pd.DataFrame:
    """``date``, ``expiry``, ``strike`` and ``type``, and whatever else the table gives.

    That is ``is_relative``, ``gap`` and ``time`` as for quotes, the `LEVELS`, ``rate`` and
    ``dividend_yield``.
    """
    labels = labels_of(table)
    has_strike = table.find("strike") is not None or labels
    if not (has_strike and (has_expiry(table) or (labels and labels.expiry is not None))):
        raise DataError(
            "contracts needs rows with a strike, and an expiry or the days to it. Its columns are "
            f"{table.listing()}."
        )
    kind, of_types = _types(table, labels)
    _refuse_unused(table, {*of_types, *([labels.column] if labels else [])})
    columns = contracts(table, labels, None) | {"type": kind}
    if np.any(columns.get("american", False)):
        raise DataError("Some contracts are American, and the models price European options only.")
    if len(names := pd.Series(columns.get("underlying", [])).dropna().unique()) > 1:
        raise DataError(f"The contracts are on {names[0]} and {names[1]}, and a fit has one asset.")
    for role in LEVELS:
        if (column := table.find(role)) is not None and not _is_a_name(table, column):
            columns[role] = table.numbers(column)
    carry = {x: at for x in ("rate", "dividend_yield") if (at := table.find(x)) is not None}
    rows = table.frame(**columns, **interest_rates(table, carry, np.asarray(columns["date"])))
    _require_agreement(table, labels, rows)
    rows = with_times(table, rows, market_hours(table, rows, labels.hours if labels else None))
    if "days" not in rows and (years := table.find_numbers("maturity")) is not None:
        days = 365 * table.numbers(years)
        rows = rows.assign(days=days) if np.max(days) < 365 * 20_000 else rows
    return with_gaps(table, before_saturdays(table, rows) if labels else rows, is_intraday=True)


def _types(table: Table, labels: Labels | None) -> tuple[np.ndarray, list[int]]:
    """Calls and puts, on which all that names them must agree; and the columns that do."""
    found = {column: types_in(table, column) for column in table.candidates("type")}
    for column in (i for i, name in enumerate(table.keys) if name in _FLAGS):
        named = _FLAGS[table.keys[column]]
        other = "put" if named == "call" else "call"
        meanings = dict.fromkeys(["true", "1", "1.0"], named)
        meanings |= dict.fromkeys(["false", "0", "0.0"], other)
        codes, words = table.words(column)
        found[column] = pd.Categorical(words.str.lower().map(meanings))[codes]
    for column, kinds in found.items():
        if kinds is None or kinds.isna().any():
            wanted = "True or False" if table.keys[column] in _FLAGS else '"call" or "put"'
            raise DataError(f"The {table.label(column)!r} of each contract must be {wanted}")
    kinds = [np.asarray(x) for x in [*found.values(), *([labels.type] if labels else [])]]
    if any((each != kinds[0]).any() for each in kinds):
        raise DataError("The contracts' columns disagree about which are calls and which puts.")
    return kinds[0] if kinds else np.full(len(table.cells), "call"), list(found)


def _refuse_unused(table: Table, used: set[int]) -> None:
    used |= {column for role in _USED if (column := table.find(role)) is not None}
    for column, name in enumerate(table.keys):
        label, words = table.label(column), table.words(column)[1]
        if column in used or name in _HARMLESS or _is_a_name(table, column):
            continue
        if name in SYNONYMS["style"]:
            if not words.str.fullmatch(r"e|eu|euro\w*", case=False).all():
                raise DataError(f"The models price European options only: see {label!r}.")
        elif name in _QUANTITIES:
            if not (table.numbers(column) == 1).all():
                raise DataError(
                    f"Prices and Greeks are for one option. Leave out {label!r}, and multiply."
                )
        else:
            raise DataError(
                f"The contracts have a column {label!r}, which would not be used. Prices are of "
                "plain European options, with one strike, type and expiry each. If the column is "
                "only a label, make it the table's index."
            )


def _is_a_name(table: Table, column: int) -> bool:
    """Whether it names the underlying, where other tables have its price."""
    return key(table.label(column)) == "underlying" and not table.has_numbers(column)


def _require_agreement(table: Table, labels: Labels | None, rows: pd.DataFrame) -> None:
    """A contract's terms may be written twice, but not in two ways."""
    days = (rows["expiry"] - rows["date"]).dt.days.to_numpy()
    others = {}
    for role, unit in {"days": 1, "maturity": 365}.items():
        if (column := table.find_numbers(role)) is not None and not table.has_dates(column):
            others[f"{table.label(column)!r} and the expiry"] = unit * table.numbers(column) - days
    if labels and labels.expiry is not None:
        others["symbol and the expiry"] = (labels.expiry - rows["expiry"]).dt.days.to_numpy()
    if labels:
        others["symbol and the strike"] = 1.0 * ~np.isclose(labels.strike, rows["strike"])
    for what, difference in others.items():
        if (is_apart := np.abs(difference) >= 1).any():
            raise DataError(f"In row {is_apart.argmax()} of the contracts, the {what} disagree.")
